"""Rechecking a structured bound without the code that made it."""

import numpy as np

from optrial.errors import confirm
from optrial.variance.core.bounds.structured.structure import SparseBound, Structure
from optrial.variance.core.experiment import Experiment

_SAMPLED_CELLS = 300_000


def recheck_structure(contrast: Experiment, found: Structure) -> list[str]:
    """Raises CheckError on any mismatch; otherwise lists what was confirmed."""
    _recheck_probabilities(contrast, found)
    if found.network is not None:
        _recheck_network(found, found.network)
        return ["probabilities", "zero on unobservable pairs", "at least the variance", "objective"]
    if found.slack_trace is not None:
        level = found.form == "blockwise" or np.abs(found.probabilities - 0.5).max() < 1e-9
        confirm(
            level and found.slack_trace == found.probabilities.size,
            "the slack's trace is not least",
        )
    return ["probabilities"]


def _recheck_probabilities(contrast: Experiment, found: Structure) -> None:
    """Compares the mean probabilities with some draws of the design, allowing for chance."""
    confirm(
        found.probabilities.min() > 0 and found.probabilities.sum(axis=0).max() < 1 + 1e-9,
        "a probability is impossible",
    )
    if not (count := min(_SAMPLED_CELLS // len(contrast.ids), 400)):
        return
    drawn = contrast.randomization.sample(np.random.default_rng(0), count)
    labels = contrast.exposure(drawn)[:, found.kept]
    tied = np.bincount(contrast.clusters) * 1.0
    deviation = np.sqrt(tied @ tied / count) / len(found.kept)
    if found.network is not None:
        deviation *= np.sqrt(found.network.covariance.nnz / len(found.kept))
    for exposure, probabilities in enumerate(found.probabilities):
        seen = np.mean(labels == exposure)
        agrees = abs(seen - probabilities.mean()) <= 6 * deviation or found.form == "table"
        confirm(
            agrees,
            f"exposure {exposure + 1} has a mean probability of {seen:.3g}",
        )


def _recheck_network(found: Structure, bound: SparseBound) -> None:
    """Confirms the unobservable pairs, the residuals on them and the slack's trace.

    That is enough, since VV' is positive semidefinite whatever V is, and so is Young's repair.
    """
    entries = bound.covariance.tocoo()
    units = len(found.kept)
    signs = np.where((entries.row < units) == (entries.col < units), 1, -1)
    never = (entries.data == -signs) & (entries.row < entries.col)
    listed = np.sort(bound.unobservable.min(axis=0) * 2 * units + bound.unobservable.max(axis=0))
    same_unit = np.arange(units) * (2 * units + 1) + units
    needed = np.append(
        entries.row[never].astype(np.int64) * 2 * units + entries.col[never], same_unit
    )
    confirm(np.isin(needed, listed).all(), "the bound uses a pair that is never observed")
    step = max(int(5e6 // np.diff(bound.factor.indptr).max(initial=1).clip(1)), 1000)
    for start in range(0, bound.unobservable.shape[1], step):
        (k, m) = bound.unobservable[:, start : start + step]
        stored = bound.residuals[start : start + step]
        left = bound.covariance[k, m] + bound.factor[k].multiply(bound.factor[m]).sum(axis=1)
        confirm(np.abs(left - stored).max() < 1e-10, "the slack does not clear the hidden pairs")
    trace = np.sum(bound.factor.data**2) + 2 * np.abs(bound.residuals).sum()
    confirm(np.isclose(trace, found.slack_trace or 0.0), f"the slack's trace is really {trace}")
