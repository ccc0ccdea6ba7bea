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
    from optrial.variance.core.standard_errors.choice import Plan


def load_plans(planned: Mapping[str, Artifact]) -> "list[Plan]":
    """The plan of analysis for each arm but the control.

    `planned` has `experiment` and `model`, and then either `structured`, or `moments`, `solved` and
    `linearised`. Old runs lack the last.
    """
    from optrial.variance.core.bounds.dense.bound import DenseBound
    from optrial.variance.core.bounds.structured.bound import StructuredBound
    from optrial.variance.core.standard_errors.choice import Plan
    from optrial.variance.steps.declare import with_model

    design = with_model(load_experiment(planned["experiment"]), load_model(planned["model"]))
    if structured := planned.get("structured"):
        each = zip(design.contrasts, load_structures(structured), strict=True)
        kind = structured.facts["kind"]
        return [Plan(StructuredBound(experiment=e, kind=kind, structure=s)) for e, s in each]
    solved = planned["solved"]
    linear = planned.get("linearised")
    bound = DenseBound(
        experiment=design,
        kind=load_claim(solved).kind,
        aimed=bool(linear and linear.facts["aimed"]),
        moments=load_moments(planned["moments"]),
        matrix=solved.matrix("bound"),
        linearised=linear.matrix("bound") if linear and linear.has("bound") else None,
    )
    return [Plan(bound)]
