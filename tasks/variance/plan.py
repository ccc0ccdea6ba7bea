"""The artifacts that fix the analysis before any outcome is seen."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from optrial.store.artifact import Artifact
from optrial.tasks.variance.ingest import load_experiment
from optrial.tasks.variance.model import load_model
from optrial.tasks.variance.precompute import load_moments
from optrial.tasks.variance.solve import load_claim
from optrial.tasks.variance.structure import load_structures

if TYPE_CHECKING:
    from optrial.variance.core.interval.plan import Plan


def load_plans(planned: Mapping[str, Artifact]) -> "list[Plan]":
    """One for each arm but the control. `planned` has `experiment` and `model`, and then either
    `structured`, or `moments`, `solved` and `linearised`. Old runs lack the last."""
    from optrial.variance.core.interval.plan import DensePlan
    from optrial.variance.core.structured.plan import StructuredPlan
    from optrial.variance.steps.declare import with_model

    design = with_model(load_experiment(planned["experiment"]), load_model(planned["model"]))
    if structured := planned.get("structured"):
        each = zip(design.contrasts, load_structures(structured), strict=True)
        return [StructuredPlan(contrast, structured.facts["kind"], own) for contrast, own in each]
    solved = planned["solved"]
    linear = planned.get("linearised")
    return [
        DensePlan(
            design,
            load_claim(solved).kind,
            load_moments(planned["moments"]),
            solved.matrix("bound"),
            bool(linear and linear.facts["aimed"]),
            linear.matrix("bound") if linear and linear.has("bound") else None,
        )
    ]
