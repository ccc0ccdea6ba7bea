"""The artifacts that fix the analysis before any outcome is seen."""

from typing import TYPE_CHECKING

from optrial.store.artifact import Artifact
from optrial.tasks.variance.ingest import load_experiment
from optrial.tasks.variance.model import load_model
from optrial.tasks.variance.precompute import load_moments
from optrial.tasks.variance.solve import load_claim

if TYPE_CHECKING:
    from optrial.variance.core.interval.plan import Plan


def load_plan(
    *,
    experiment: Artifact,
    model: Artifact,
    moments: Artifact,
    solved: Artifact,
    linearised: Artifact | None = None,
) -> "Plan":
    from optrial.variance.core.interval.plan import DensePlan
    from optrial.variance.steps.declare import with_model

    design = with_model(load_experiment(experiment), load_model(model))
    return DensePlan(
        design,
        load_moments(moments),
        load_claim(solved).kind,
        solved.matrix("bound"),
        bool(linearised and linearised.facts["aimed"]),
        linearised.matrix("bound") if linearised and linearised.has("bound") else None,
    )
