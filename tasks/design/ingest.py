"""The candidates, their regressors and the constraints."""

from dataclasses import fields
from typing import TYPE_CHECKING

from optrial.design.spec import DesignSpec
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.ingest import file_stage, load_table, table_output
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.design.core.aliasing import Interactions
    from optrial.design.core.problem import DesignProblem
    from optrial.design.core.space import Layout
    from optrial.design.steps.build.setup import DesignSetup

PROBLEM_KEYS = (
    *("factors", "where", "model", "mean", "parameters", "family", "coded", "criterion", "runs"),
    *("contrasts", "weights", "max_replicates", "constraints", "limits", "max_abs_covariance"),
    *("covariance_constraints", "coding", "blocks", "hard_to_change", "response", "goal", "batch"),
)

candidates_file = file_stage("design.ingest.candidates", "candidates")
fixed_runs_file = file_stage("design.ingest.fixed_runs", "fixed_runs")


@stage("design.ingest", keys=PROBLEM_KEYS)
def ingest(
    monitor: Monitor,
    *,
    spec: DesignSpec,
    candidates: Artifact | None,
    fixed: Artifact | None,
    needs_list: bool,
) -> Output:
    from optrial.design.core.engines.candidates.large import LARGE
    from optrial.design.steps.build.prepare import prepare_design

    tables = [load_table(artifact) if artifact else None for artifact in (candidates, fixed)]
    setup = prepare_design(spec, tables[0], tables[1], needs_list, monitor.warn)
    output = table_output(setup.points)
    output.objects = {"problem": setup.problem, "labels": setup.labels, "terms": setup.labels.terms}
    output.objects["interactions"] = setup.interactions
    if layout := setup.layout:
        output.objects["layout"] = {
            f.name: getattr(layout, f.name) for f in fields(layout) if f.name != "problem"
        }
    output.facts |= {"layout": layout is not None, "large": setup.problem.candidates > LARGE}
    return output


def load_problem(model: Artifact) -> "DesignProblem":
    from optrial.design.core.problem import Criterion, DesignProblem, Inequality, Limit

    problem: DesignProblem = model.load("problem", DesignProblem, Criterion, Inequality, Limit)
    return problem


def load_layout(model: Artifact, problem: "DesignProblem") -> "Layout | None":
    from optrial.design.core.blocks import Blocks
    from optrial.design.core.prior import StackedLayout
    from optrial.design.core.region.region import Region
    from optrial.design.core.space import Layout
    from optrial.models.graph import ExpressionGraph

    if "layout" not in model.manifest["objects"]:
        return None
    parts = model.load("layout", Region, ExpressionGraph, Blocks)
    return (StackedLayout if "nodes" in parts else Layout)(problem, **parts)


def load_interactions(model: Artifact) -> "Interactions | None":
    from optrial.design.core.aliasing import Interactions

    found: Interactions | None = model.load("interactions", Interactions)
    return found


def load_setup(model: Artifact) -> "DesignSetup":
    from optrial.design.analysis.estimates import Estimates
    from optrial.design.analysis.responses import Responses
    from optrial.design.steps.build.aliases import AliasTerms
    from optrial.design.steps.build.averages import Average
    from optrial.design.steps.build.priors import Priors
    from optrial.design.steps.build.setup import DesignLabels, DesignSetup
    from optrial.models.factors import Factors
    from optrial.models.rows import Regression

    labels = model.load(
        "labels",
        DesignLabels,
        Regression,
        Factors,
        Average,
        AliasTerms,
        Priors,
        Responses,
        Estimates,
    )
    problem = load_problem(model)
    return DesignSetup(problem, load_table(model), labels, load_layout(model, problem))
