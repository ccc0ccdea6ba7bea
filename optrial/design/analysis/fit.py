"""Fits the model to the responses so far, by the method that suits it, and looks for outliers."""

from dataclasses import replace

import numpy as np

from optrial.design.analysis.degrees_of_freedom import within_blocks
from optrial.design.analysis.estimates import Estimates, NoFitError, starts_around
from optrial.design.analysis.least_squares import least_squares_fit
from optrial.design.analysis.likelihood import likelihood_fit, require_overlap
from optrial.design.analysis.observations import Observations
from optrial.design.analysis.outliers import Outlier, outliers, subset_fitter
from optrial.design.analysis.responses import Responses
from optrial.design.core.blocks import Blocks
from optrial.errors import Warn, listing, quiet
from optrial.numerics.linalg import Floats, dependent_columns, whitener


def fit_responses(data: Observations, warn: Warn) -> tuple[Responses, list[Outlier]]:
    """The responses with the estimates, or with the reason why there are none; and the outliers."""
    with np.errstate(all="ignore"):
        responses = _fitted(data, warn)
        found = _outliers(data, responses.estimates)
        if found and responses.failure and data.spec.mean is not None:
            # An outlier can keep a fit from converging. But if the fit fails without it too, there
            # is no prediction from which it could be far.
            rest = data.without([outlier.observation for outlier in found])
            if _fitted(rest, quiet).failure:
                found = []
    return responses, found


def _fitted(data: Observations, warn: Warn) -> Responses:
    try:
        return replace(data.responses, estimates=estimated(data, warn), failure="")
    except NoFitError as reason:
        return replace(data.responses, estimates=None, failure=str(reason))


def estimated(data: Observations, warn: Warn) -> Estimates:
    """The estimates, by the method that suits the model. Raises NoFitError if there are none."""
    family = data.spec.distribution
    linear = data.spec.mean is None
    rows = data.predict(data.guess)[1]
    _require_estimable(data, rows)
    if family.is_normal:
        reml = _estimates_variance_ratio(rows, data.blocks, warn)
        return least_squares_fit(data.mean, data.values, data.blocks, data.guess, linear, reml)
    if not linear:
        return likelihood_fit(
            family, data.mean, data.values, starts_around(data.guess), data.trials
        )
    require_overlap(family, rows, data.values)
    start = np.linalg.lstsq(rows, family.starting_predictor(data.values), rcond=None)[0]
    return likelihood_fit(family, data.mean, data.values, [start.astype(float)], data.trials)


def _require_estimable(data: Observations, rows: Floats) -> None:
    blocks = data.blocks
    effects = np.eye(len(blocks.sizes))[blocks.of][:, : len(rows) * (blocks.ratio == np.inf)]
    columns = np.column_stack([effects, rows])
    if not (dependent := dependent_columns(columns)):
        return
    lacking = listing(data.terms[k - columns.shape[1]] for k in dependent)
    responses = f"the {len(rows)} responses" if len(rows) > 1 else "the one response"
    reason = f"{responses} so far cannot estimate {lacking}"
    # A nonlinear mean's gradient depends on the guesses, so further runs may not be the cure.
    if data.spec.mean is not None and data.groups.max() + 1 >= len(data.terms):
        reason = f"at these guesses {reason}, though at others they might"
    raise NoFitError(reason)


def _estimates_variance_ratio(rows: Floats, blocks: Blocks, warn: Warn) -> bool:
    """Whether the blocks are random, with error degrees of freedom both within and between them."""
    if not 0 < blocks.ratio < np.inf:
        return False
    within = len(within_blocks(rows, blocks, whitener(blocks.decorrelated(rows))))
    count = len(blocks.sizes)
    if min(len(rows) - count - within, count - rows.shape[1] + within) > 0:
        return True
    warn(
        "The responses so far cannot estimate the variance between blocks, so the fit"
        f" takes `variance_ratio` to be {round(blocks.ratio, 10):g}."
    )
    return False


def _outliers(data: Observations, estimates: Estimates | None) -> list[Outlier]:
    family = data.spec.distribution
    if family.is_binary:
        return []  # a single trial is never far from its probability
    linear = data.spec.mean is None
    starts = [estimates.values] if estimates else []
    starts += [] if starts and linear else [data.guess]
    refit = subset_fitter(family, data.mean, data.values, data.blocks, starts, linear)
    return outliers(family, data.values, refit)
