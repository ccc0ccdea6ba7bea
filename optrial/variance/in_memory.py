"""The steps from a declared experiment to a `VarianceBound`, without the store."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from optrial.errors import InputError
from optrial.numerics.linalg import Bools, Floats
from optrial.report.display import from_result
from optrial.runtime.in_memory import Steps
from optrial.tables.table import Table
from optrial.variance.answers import VarianceBound
from optrial.variance.arguments import square
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.interval.plan import DensePlan, Plan
from optrial.variance.core.structured.plan import StructuredPlan
from optrial.variance.estimators import rule_of
from optrial.variance.spec import VarianceSpec
from optrial.variance.steps.analyse import appraise, simulate
from optrial.variance.steps.bound import choose_bound, decide, find_moments, linearised_bound
from optrial.variance.steps.declare import Model
from optrial.variance.steps.form import is_structured, shape_of
from optrial.variance.steps.judge import judge
from optrial.variance.steps.structured import judge_structures, structure

_Solved = tuple[dict[str, Any], list[Plan], Floats | None]
"""The result's fields, the plans, and any dominating bound."""


@dataclass(frozen=True)
class Problem:
    spec: VarianceSpec
    experiment: Experiment
    model: Model
    units: Table
    """The analysed ones."""
    present: Bools
    index: pd.Index | None
    seed: int
    bound: ArrayLike
    target: ArrayLike | None

    @property
    def _aimed(self) -> bool:
        return self.spec.aimed or self.target is not None

    def solved(self, steps: Steps, dense: bool = False) -> VarianceBound:
        spec = self.spec
        rule = rule_of(self.experiment.estimator)
        shape = shape_of(self.experiment)
        slopes = self.model.covariates.shape[1] - 1 if rule and rule.adjusted else 0
        if dense and shape["arms"] > 2:
            raise InputError("`variance_estimator: horvitz_thompson` needs two arms.")
        structured = not dense and is_structured(spec, shape, slopes, self._aimed)
        result, plans, dominating = (self._structured if structured else self._dense)(steps)
        result |= steps.run(appraise, spec, plans)
        rehearsal = None
        if spec.simulate and not dense:
            rehearsal = steps.run(simulate, spec, plans, self.units, self.seed)
            result["simulation"] = rehearsal.to_dict("records")
        return from_result(
            VarianceBound,
            result,
            steps,
            dominating=dominating,
            simulation=rehearsal,
            forecast=pd.DataFrame(result.get("forecast")),
            cautions=tuple(result["cautions"]),
            _result=result,
            _spec=spec,
            _plans=plans,
            _units=self.units,
            _levels=self.model.levels or [],
            _present=self.present,
            _index=self.index,
            _seed=self.seed,
            _dense=self._again,
        )

    def _again(self) -> VarianceBound:
        return self._solved_densely

    @cached_property
    def _solved_densely(self) -> VarianceBound:
        return self.solved(Steps(), dense=True)

    def _structured(self, steps: Steps) -> _Solved:
        experiment = self.experiment
        kind = self.spec.bound
        found = steps.solve(structure, self.spec, experiment)
        each = zip(experiment.contrasts, found, strict=True)
        result = steps.run(judge_structures, experiment, found, kind)
        return result, [StructuredPlan(contrast, kind, own) for contrast, own in each], None

    def _dense(self, steps: Steps) -> _Solved:
        spec = self.spec
        experiment = self.experiment
        model = self.model
        moments = steps.solve(find_moments, spec, experiment, self.seed)
        size = len(moments.joint)
        ids = [experiment.ids[unit] for unit in moments.kept]
        supplied = square(self.bound, "bound", size) if spec.bound == "file" else None
        aim = None if self.target is None else square(self.target, "target", size)
        matrix, claim = steps.solve(choose_bound, spec, moments, ids, model, supplied, aim)
        linear = steps.solve(linearised_bound, spec, experiment, moments, model, aim, self._aimed)
        hidden = moments.unobservable
        verdict = steps.solve(
            decide, moments.covariance, matrix, hidden, claim.hint, spec.time_limit
        )
        result = steps.run(judge, experiment, moments, matrix, claim, verdict)
        plan = DensePlan(experiment, claim.kind, moments, matrix, self._aimed, linear)
        return result, [plan], verdict.dominating
