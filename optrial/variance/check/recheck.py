"""Recomputing a variance bound's claims apart from the solver."""

import numpy as np
import scipy.linalg

from optrial import limits
from optrial.errors import confirm
from optrial.numerics.linalg import Arms, Bools, Floats, Ints, unit_columns
from optrial.variance.core.bounds.certificates import certify, removable_share
from optrial.variance.core.bounds.results import AdmissibilityTest, Claim
from optrial.variance.core.bounds.validity import why_invalid
from optrial.variance.core.experiment import Experiment, Moments
from optrial.variance.estimators import Sample, rule_of, standardised


def recheck_validity(covariance: Floats, bound: Floats, unobservable: Bools) -> list[str]:
    """Confirms that B is zero on the unobservable pairs and that B − A is positive semidefinite."""
    reason = why_invalid(covariance, bound, unobservable, lambda k: f"index {k}")
    confirm(reason is None, f"the bound is not valid: {reason}")
    return ["zero on unobservable pairs", "at least the variance"]


def recheck_bound(
    moments: Moments, bound: Floats, claim: Claim, verdict: AdmissibilityTest
) -> list[str]:
    """Raise CheckError on any mismatch; otherwise list what was confirmed."""
    covariance = moments.covariance
    unobservable = moments.unobservable
    checked = [*recheck_validity(covariance, bound, unobservable), "objective"]
    actual = claim.objective.value(covariance, bound)
    confirm(
        np.isclose(actual, claim.value, rtol=1e-8, atol=1e-9), f"the objective is really {actual}"
    )
    if claim.evidence is not None and claim.lower_limit is not None:
        proven = claim.lower_limit and certify(
            claim.objective, covariance, unobservable, claim.evidence, claim.value
        )
        confirm(
            claim.lower_limit <= proven + 1e-7 * claim.value, f"the lower bound is really {proven}"
        )
        checked.append("lower bound")
    return checked + recheck_admissibility(covariance, bound, unobservable, verdict)


def recheck_admissibility(
    covariance: Floats, bound: Floats, unobservable: Bools, verdict: AdmissibilityTest
) -> list[str]:
    """Confirms the certificate of admissibility, or that the dominating bound does dominate."""
    if verdict.admissible:
        share = removable_share(covariance, bound, unobservable, verdict.multipliers)
        confirm(
            share <= limits.ADMISSIBLE_SHARE * 1.001, f"up to {share:.2g} of the slack is removable"
        )
        return ["admissibility certificate"]
    if verdict.dominating is not None:
        recheck_validity(covariance, verdict.dominating, unobservable)
        excess = why_invalid(
            bound, 2 * bound - verdict.dominating, unobservable, str, rounding=1e-9
        )
        confirm(excess is None, "the dominating bound is not below the given one")
        confirm(
            np.trace(verdict.dominating) < np.trace(bound), "the dominating bound is no smaller"
        )
        return ["dominating bound"]
    return []


def recheck_estimate(
    experiment: Experiment,
    probabilities: Floats,
    treated: Arms,
    outcomes: Floats,
    point: float,
    present: Bools,
) -> None:
    """Recompute the estimate from its textbook formula. `present` marks the units that count."""
    units = np.flatnonzero(present)
    labels = experiment.exposure(treated[None])[0, units]
    y = np.nan_to_num(outcomes[units])
    if rule := rule_of(experiment.estimator):
        x = standardised(experiment.covariates[units, : None if rule.adjusted else 0])
        arms = [labels == exposure for exposure in range(len(probabilities))]
        samples = [
            Sample(
                arm=arm,
                others=[other for other in arms if other is not arm],
                outcomes=y,
                weights=1 / row[arm],
                covariates=x,
            )
            for arm, row in zip(arms, probabilities[:, units], strict=True)
        ]
        actual = experiment.coefficients @ [rule.textbook(sample) for sample in samples]
    else:
        assert callable(experiment.estimator)
        weights = np.asarray(experiment.estimator(treated, labels), dtype=float)
        actual = weights[labels >= 0] @ y[labels >= 0] / len(y)
    scale = np.abs(y[labels >= 0]).max(initial=0)
    confirm(abs(actual - point) <= 1e-7 * (scale + abs(point)), f"the estimate is really {actual}")


def recheck_within_blocks(
    experiment: Experiment,
    probabilities: Floats,
    arms: Arms,
    outcomes: Floats,
    point: float,
    blocks: Ints,
    represents: Floats,
) -> None:
    """The arms' weighted means, after a least-squares fit with a level for each block.

    `represents` weights the units in the estimand, and is 0 for those that do not count.
    """
    rule = rule_of(experiment.estimator)
    assert rule is not None
    units = np.flatnonzero(represents)
    labels = experiment.exposure(arms[None])[0, units]
    x = standardised(experiment.covariates[units, : None if rule.adjusted else 0])
    x = _less_block_means(x, blocks[units], represents[units])
    x = standardised(x[:, np.abs(x).max(axis=0) > 1e-9])[labels >= 0]
    units = units[labels >= 0]
    sides = labels[labels >= 0] == np.arange(len(probabilities))[:, None]
    if rule.fits == "slopes":
        x = np.hstack([x * side[:, None] for side in sides])
    within = _less_block_means(
        np.column_stack([*sides[1:], outcomes[units], x]), blocks[units], np.ones(len(units))
    )
    effect, rest = np.hsplit(within, [len(sides) - 1])
    rest = rest - effect @ np.linalg.lstsq(effect, rest)[0]
    gram = rest[:, 1:].T @ rest[:, 1:]
    inverse = scipy.linalg.pinvh(gram, atol=1e-10 * len(units), rtol=0) if len(gram) else gram
    adjusted = outcomes[units] - x @ (inverse @ (rest[:, 1:].T @ rest[:, 0]))
    means = [
        np.average(adjusted[arm], weights=1 / row[units[arm]])
        for arm, row in zip(sides, probabilities, strict=True)
    ]
    actual = experiment.coefficients @ means
    margin = 1e-6 * (np.abs(outcomes[units]).max() + abs(point))
    confirm(abs(actual - point) <= margin, f"the estimate is really {actual}")


def _less_block_means(columns: Floats, blocks: Ints, weights: Floats) -> Floats:
    totals = np.zeros((blocks.max() + 1, columns.shape[1]))
    np.add.at(totals, blocks, columns * weights[:, None])
    return np.asarray(columns - totals[blocks] / np.bincount(blocks, weights)[blocks, None])


def recheck_coefficient(
    experiment: Experiment,
    probabilities: Floats,
    arms: Arms,
    outcomes: Floats,
    point: float,
    present: Bools,
    model: Floats,
    term: int,
) -> None:
    """Recomputes a coefficient as the difference between the arms' weighted least-squares fits."""
    labels = experiment.exposure(arms[None])[0]
    (scaled, lengths) = unit_columns(model)
    fits = []
    for exposure in (0, 1):
        in_arm = present & (labels == exposure)
        roots = probabilities[exposure, in_arm] ** -0.5
        fits.append(np.linalg.lstsq(scaled[in_arm] * roots[:, None], outcomes[in_arm] * roots)[0])
    actual = (fits[0] - fits[1])[term] / lengths[term]
    scale = np.abs(fits).max() / lengths[term]
    confirm(abs(actual - point) <= 1e-6 * scale + 1e-300, f"the coefficient is really {actual}")
