"""The analysis of each response: its model, reduced if asked, and the tests of its effects."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from optrial.design.analysis.anova import EffectTest, Method, effect_tests
from optrial.design.analysis.fit import estimated
from optrial.design.analysis.inference import FittedModel
from optrial.design.analysis.observations import Observations
from optrial.design.analysis.reduction import FormulaEffects
from optrial.design.analysis.transforms import BackTransform, back_transform
from optrial.errors import quiet
from optrial.models.regression import model_columns
from optrial.models.rows import ModelAtPoints
from optrial.numerics.linalg import Floats, Ints
from optrial.tables.table import Table


@dataclass(frozen=True)
class FittedResponse:
    """One response under the model that is kept. Several means share their fit and their tests."""

    fit: FittedModel
    column: int
    """Its place among the fit's responses."""
    tests: dict[str, EffectTest]
    """Of all the full model's effects. One that was dropped has its last test."""
    method: Method
    effect_factors: dict[str, list[str]]
    """The factors in each effect. A nonlinear mean's parameters have none."""
    is_mixture: bool = False
    """Whether columns with a constant sum stand in for the intercept."""
    dropped: tuple[str, ...] = ()
    first_tests: dict[str, EffectTest] | None = None
    """If the model was reduced by Lenth's tests, those."""

    @property
    def name(self) -> str:
        """The response as the spec writes it."""
        return self.fit.data.responses.names[self.column]

    @property
    def back(self) -> BackTransform | None:
        """For a transformed response, the way back to its measured units, if there is one."""
        invertible = self.name in self.fit.data.responses.invertible
        return back_transform(self.name) if invertible else None

    @property
    def factors(self) -> list[str]:
        """The factors on which its predictions depend, those with the least p-value first."""
        data = self.fit.data
        least: dict[str, float] = {}
        for effect, names in self.effect_factors.items():
            p_value = np.nan_to_num(self.tests[effect].p_value, nan=1.0)
            least |= {name: min(least.get(name, 1.0), p_value) for name in names}
        used = dict.fromkeys(model_columns(data.spec, data.points))
        return sorted(used, key=lambda name: least.get(name, 1.0))

    def at(self, points: Table, candidates: int, chosen: Ints) -> tuple[Floats, Floats]:
        """The predictor and its gradient at the chosen points. The first are the `candidates`."""
        model = ModelAtPoints(self.fit.data.spec, points, candidates, chosen)
        predictors, gradients = model.predict(self.fit.estimates.values)
        return predictors[:, self.column] + self.fit.block_level, gradients[:, self.column]


def fitted_means(fit: FittedModel) -> Iterator[FittedResponse]:
    """The responses of a nonlinear model, whose effects are its parameters."""
    terms = fit.data.terms
    tests, method = effect_tests(fit, dict(zip(terms, np.eye(len(terms))[:, None], strict=True)))
    for column in range(len(fit.data.responses.names)):
        yield FittedResponse(fit, column, tests, method, {})


def fitted_formula(data: Observations, reduce_at: float | None) -> FittedResponse:
    """A formula's fit to one response, reduced at this level if any. Raises NoFitError."""
    with np.errstate(all="ignore"):
        fit = FittedModel(data, estimated(data, quiet))
    formula = FormulaEffects.of(data)
    tests, method = formula.tests(formula.effects)
    factors = {
        effect: list(dict.fromkeys(data.points.find(n, "") for p in parts for n in p.factor.names))
        for effect, parts in formula.coded.parts.items()
        if parts
    }
    full = FittedResponse(fit, 0, tests, method, factors, len(formula.coded.constant) > 1)
    if reduce_at is None or not (dropped := formula.dropped(reduce_at)):
        return full
    reduced = fitted_formula(data.with_formula(formula.formula_without(dropped)), None)
    return replace(
        reduced,
        tests=tests | dropped | reduced.tests,
        effect_factors=factors,
        dropped=tuple(dropped),
        first_tests=tests if method == "Lenth" else None,
    )
