"""What the responses so far change in the plan: the guesses, and if asked the model."""

from dataclasses import replace

import numpy as np

from optrial.design.analysis.fit import fit_responses
from optrial.design.analysis.observations import Observations
from optrial.design.analysis.outliers import Outlier
from optrial.design.analysis.reduction import FormulaEffects
from optrial.design.analysis.responses import Responses
from optrial.design.core.blocks import Blocks
from optrial.design.steps.build.fixed_runs import KEY
from optrial.errors import Warn, listing, quiet
from optrial.models.regression import Regression, model_columns
from optrial.tables.table import Table

_MANY_RIVALS = 5


def with_typical_trials(regression: Regression, responses: Responses | None) -> Regression:
    """The model with the mean number of trials of the runs so far, as the design takes it."""
    if responses is None or responses.trials is None or np.isnan(responses.trials).all():
        return regression
    return replace(regression, trials=float(np.nanmean(responses.trials)))


def learnt(
    responses: Responses,
    regression: Regression,
    terms: list[str],
    points: Table,
    candidates: int,
    blocks: Blocks,
    reduce_at: float | None,
    warn: Warn,
) -> tuple[Responses, Regression]:
    """The responses with the estimates that guide the new runs, and the model that those are of.

    With `reduce_at`, that model has only the effects which some response keeps at this level.
    """
    count = len(responses.names)
    apart = [responses] if regression.mean is not None else map(responses.alone, range(count))
    each = [
        Observations(one, regression, terms, points, candidates, blocks)
        for one in apart
        if len(one.observed)
    ]
    fits = [_fitted(data, warn) for data in each]
    first = fits[0] if each[0].responses.names[0] == responses.names[0] else responses
    responses = replace(responses, estimates=first.estimates, failure=first.failure)
    if reduce_at is None or len(fits) < count or not all(fit.estimates for fit in fits):
        return responses, regression
    formulas = list(map(FormulaEffects.of, each))
    dropped = set.intersection(*(set(formula.dropped(reduce_at)) for formula in formulas))
    if not dropped:
        return responses, regression
    data = each[0].with_formula(formulas[0].formula_without(dropped))
    estimates = fit_responses(data, quiet)[0].estimates
    assert estimates is not None
    if idle := set(model_columns(regression, points)) - set(model_columns(data.spec, points)):
        warn(
            f"The reduced model has no {listing(sorted(idle))}, so the new runs set that without"
            " any aim, and may not show an effect that was dropped in error."
        )
    guesses = regression.parameters and dict(
        zip(data.terms, estimates.values.tolist(), strict=True)
    )
    responses = replace(responses, estimates=estimates, full_model=regression.model)
    return responses, replace(data.spec, parameters=guesses)


def _fitted(data: Observations, warn: Warn) -> Responses:
    """The responses with the model's estimates. Warns of a fit that fails, and of outliers."""
    responses, found = fit_responses(data, warn)
    if responses.failure:
        warn(
            f"The model was not fitted to {listing(responses.names)}: {responses.failure}."
            + " The guesses stay." * bool(data.spec.parameters)
        )
    _warn_of_outliers(data, found, warn)
    return responses


def _warn_of_outliers(data: Observations, found: list[Outlier], warn: Warn) -> None:
    """`lines` has each observation's row in the file."""
    names = data.responses.names
    for outlier in found:
        first, *rivals = (
            f"`{names[data.columns[k]]}` is {data.values[k]:.10g} in row {data.lines[k]}"
            for k in sorted([outlier.observation, *outlier.rivals])
        )
        if len(rivals) > _MANY_RIVALS:
            warn(
                f"`{KEY}`: {first}, and {len(rivals)} other runs disagree with the model as much."
                " That suggests a pattern which it misses, such as curvature. No run was left out."
            )
            continue
        if rivals:
            fact = (
                f"{first}, and {listing(rivals)}. These disagree by far more than the other runs"
                " do, and the fit cannot tell which is at fault. Check those rows"
            )
        else:
            fact = (
                f"{first}, far from the {outlier.predicted:.4g} that the other runs predict. Check"
                " that row"
            )
        warn(
            f"`{KEY}`: {fact} for a mistyped response or setting. If there is none, the run may"
            " have gone wrong, or the model may not suit it. No run was left out."
        )
