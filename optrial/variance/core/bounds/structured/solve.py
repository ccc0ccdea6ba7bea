"""The structured bound for each arm against the control."""

from collections.abc import Iterator

import numpy as np

from optrial.errors import InputError
from optrial.exposure.mapping import NeighbourExposure
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor
from optrial.variance.core.bounds.structured.blocks import pooled_blocks
from optrial.variance.core.bounds.structured.slack import local_bound, young_bound
from optrial.variance.core.bounds.structured.sparse_covariance import (
    PairProbabilities,
    dependent_pairs,
    in_one_arm,
)
from optrial.variance.core.bounds.structured.structure import Structure
from optrial.variance.core.bounds.structured.table_pairs import table_pairs
from optrial.variance.core.covariance.positivity import MomentSettings, kept_units
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.randomization import Bernoulli, Complete
from optrial.variance.core.several_arms import SeveralArms


def find_structures(
    experiment: Experiment, kind: str, settings: MomentSettings, monitor: Monitor
) -> list[Structure]:
    """One structure for each arm: in closed form without interference, and sparse with it."""
    if not experiment.interference:
        return [_closed(contrast, kind, settings, monitor) for contrast in experiment.contrasts]
    found = []
    each = zip(experiment.contrasts, _pairs_by_contrast(experiment, monitor), strict=True)
    for contrast, pairs in each:
        probabilities = pairs.probabilities(len(experiment.ids))
        kept = kept_units(contrast, probabilities, 0.0, settings, monitor)
        matrices = pairs.covariance(kept, probabilities)
        bound = local_bound(*matrices, monitor) if kind == "optimized" else young_bound(*matrices)
        found.append(
            Structure(
                form="sparse",
                kept=kept,
                probabilities=probabilities[:, kept],
                slack_trace=bound.slack_trace,
                network=bound,
                scope=pairs.scope,
            )
        )
    return found


def _pairs_by_contrast(experiment: Experiment, monitor: Monitor) -> Iterator[PairProbabilities]:
    design = experiment.randomization
    if not isinstance(design, Bernoulli | Complete):
        yield from map(table_pairs, experiment.contrasts)
        return
    assert isinstance(experiment.exposure, NeighbourExposure)
    treated = dependent_pairs(design, experiment.exposure, monitor)
    for contrast in experiment.contrasts:
        assert isinstance(contrast.exposure, NeighbourExposure)
        if isinstance(design, SeveralArms):
            yield in_one_arm(treated, design, contrast.exposure)
        else:
            yield treated


def _closed(
    contrast: Experiment, kind: str, settings: MomentSettings, monitor: Monitor
) -> Structure:
    """The structure without interference, which needs no solver."""
    probabilities = _probabilities(contrast)
    kept = kept_units(contrast, probabilities, 0.0, settings, monitor)
    probabilities = probabilities[:, kept]
    least = 2.0 * len(kept)
    design = contrast.randomization
    if not isinstance(design, Bernoulli | Complete):
        halves = np.abs(probabilities - 0.5).max() < 1e-12
        return Structure(
            form="table",
            kept=kept,
            probabilities=probabilities,
            slack_trace=least if halves else None,
        )
    pooled = (
        isinstance(design, Complete)
        and pooled_blocks(contrast)[design.block[design.cluster[kept]]].any()
    )
    if kind == "neyman" and pooled:
        raise InputError(
            "Neyman's bound is not valid for this design. It needs two units in each arm of every"
            " block. Use `bound: optimized`."
        )
    return Structure(form="blockwise", kept=kept, probabilities=probabilities, slack_trace=least)


def _probabilities(contrast: Experiment) -> Floats:
    """Each unit's probability of each exposure, without interference: 2 × units."""
    design = contrast.randomization
    exposure = contrast.exposure
    assert isinstance(exposure, NeighbourExposure)
    labels = exposure.labels.reshape(-1, 2).T
    arms = [design.marginal(arm) for arm in (0, exposure.arm)]
    return np.array([(labels[0] == e) * arms[0] + (labels[1] == e) * arms[1] for e in (0, 1)])
