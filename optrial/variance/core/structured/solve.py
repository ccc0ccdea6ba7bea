"""The structured bound for each arm against the control."""

import numpy as np

from optrial.errors import InputError
from optrial.numerics.linalg import Floats
from optrial.runtime.monitor import Monitor
from optrial.variance.core.covariance.reach import MomentSettings, kept_units
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.exposure import NeighbourExposure
from optrial.variance.core.randomization import Bernoulli, Complete, Draws
from optrial.variance.core.several_arms import SeveralArms
from optrial.variance.core.structured.blocks import pooled_blocks
from optrial.variance.core.structured.slack import local_bound, young_bound
from optrial.variance.core.structured.sparse_covariance import dependent_pairs, in_one_arm
from optrial.variance.core.structured.structure import Structure


def find_structures(
    experiment: Experiment, kind: str, settings: MomentSettings, monitor: Monitor
) -> list[Structure]:
    design, exposure = experiment.randomization, experiment.exposure
    if not (experiment.interference and isinstance(design, Bernoulli | Complete)):
        return [_closed(contrast, kind, settings, monitor) for contrast in experiment.contrasts]
    assert isinstance(exposure, NeighbourExposure)
    treated, found = dependent_pairs(design, exposure, monitor), []
    for contrast in experiment.contrasts:
        assert isinstance(contrast.exposure, NeighbourExposure)
        pairs = (
            in_one_arm(treated, design, contrast.exposure)
            if isinstance(design, SeveralArms)
            else treated
        )
        chances = pairs.chances(len(experiment.ids))
        kept = kept_units(contrast, chances, 0.0, settings, monitor)
        matrices = pairs.covariance(kept, chances)
        bound = local_bound(*matrices, monitor) if kind == "optimized" else young_bound(*matrices)
        found.append(
            Structure("sparse", kept, chances[:, kept], bound.slack_trace, bound, pairs.scope)
        )
    return found


def _closed(
    contrast: Experiment, kind: str, settings: MomentSettings, monitor: Monitor
) -> Structure:
    chances = _chances(contrast)
    kept = kept_units(contrast, chances, 0.0, settings, monitor)
    chances, least, design = chances[:, kept], 2.0 * len(kept), contrast.randomization
    if not isinstance(design, Bernoulli | Complete):
        halves = not contrast.interference and np.abs(chances - 0.5).max() < 1e-12
        return Structure("table", kept, chances, least if halves else None)
    pooled = (
        isinstance(design, Complete)
        and pooled_blocks(contrast)[design.block[design.cluster[kept]]].any()
    )
    if kind == "neyman" and pooled:
        raise InputError(
            "Neyman's bound is not valid for this design. It needs two units in each arm of every"
            " block. Use `bound: optimized`."
        )
    return Structure("blockwise", kept, chances, least)


def _chances(contrast: Experiment) -> Floats:
    design, exposure = contrast.randomization, contrast.exposure
    assert isinstance(exposure, NeighbourExposure)
    if not contrast.interference:
        labels, arms = (
            exposure.labels.reshape(-1, 2).T,
            [design.marginal(a) for a in (0, exposure.arm)],
        )
        return np.array([(labels[0] == e) * arms[0] + (labels[1] == e) * arms[1] for e in (0, 1)])
    assert isinstance(design, Draws)
    chances = np.zeros((2, len(contrast.ids)))
    for start in range(0, len(design.table), 50):
        seen = exposure(design.table[start : start + 50])
        chances += [design.weights[start : start + 50] @ (seen == e) for e in (0, 1)]
    return chances
