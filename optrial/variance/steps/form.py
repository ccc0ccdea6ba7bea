"""Whether a bound is solved with dense matrices, or known by its structure."""

from typing import TYPE_CHECKING, Any

from optrial import limits
from optrial.errors import InputError
from optrial.variance.spec import VarianceSpec

if TYPE_CHECKING:
    from optrial.variance.core.experiment import Experiment

_UNITS = 500
_LINKED_UNITS = 300
_TIES = 4000
_SLOPES = 20
"""Up to these the dense solver takes a few seconds at most."""


def shape_of(experiment: "Experiment") -> dict[str, Any]:
    """What `is_structured` needs to know. A cached run reads it without loading the experiment."""
    import numpy as np

    from optrial.exposure.mapping import NeighbourExposure
    from optrial.variance.core.randomization import Bernoulli, Complete, Draws, Sampler

    design = experiment.randomization
    exposure = experiment.exposure
    linked = experiment.interference
    shape = {"units": len(experiment.ids), "arms": len(experiment.arms or "01"), "linked": linked}
    declared = isinstance(design, Bernoulli | Complete)
    known = isinstance(experiment.estimator, str)
    if not known or not isinstance(exposure, NeighbourExposure) or isinstance(design, Sampler):
        return shape | {"structure": None}
    usual = exposure.required_arms in ((0, 1), (1, 0))
    if linked:
        usual = declared or isinstance(design, Draws)
        usual &= exposure.required_arms is not None or len(experiment.arms or ()) <= 2
    sizes = np.bincount(experiment.clusters)
    ties = int(sizes @ (sizes - 1)) + exposure.network.nnz
    return shape | {
        "structure": ("declared" if declared else "draws") if usual else None,
        "ties": ties,
    }


def is_structured(spec: VarianceSpec, shape: dict[str, Any], slopes: int, aimed: bool) -> bool:
    """Whether to use a structured bound. `slopes` is how many covariates the estimator fits."""
    default = spec.bound == "optimized"
    classical = "aronow_samii" if shape["linked"] else "neyman"
    plain = not aimed and spec.solver == "auto" and spec.variance_estimator == "assisted"
    plain &= not spec.diagnostics and not spec.bound_weights and shape["structure"] is not None
    plain &= default or (spec.bound == classical and shape["structure"] == "declared")
    if shape["arms"] > 2 and not plain:
        raise InputError(
            "With more than two arms, leave out the keys that choose or shape the bound and its"
            " estimate, and `diagnostics`; each exposure of `contrast` must also fix `z`. Or pick"
            " two arms with `where`."
        )
    if not plain or shape["arms"] > 2 or 2 * shape["units"] > limits.VARIANCE_OUTCOMES:
        return plain
    large = shape["units"] > (_LINKED_UNITS if shape["linked"] else _UNITS)
    return default and (large or shape["ties"] > _TIES or slopes > _SLOPES)
