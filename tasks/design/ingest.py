"""The candidates, their regressors and the constraints."""

from typing import TYPE_CHECKING

from optrial.design.spec import DesignSpec
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.ingest import file_stage, load_table, table_output
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.design.core.problem import DesignProblem
    from optrial.design.steps.prepare import DesignSetup

_KEYS = (
    *("factors", "where", "model", "mean", "parameters", "family", "coded", "criterion", "runs"),
    *("contrasts", "weights", "max_replicates", "constraints", "limits", "max_abs_covariance"),
    "covariance_constraints",
)

candidates_file = file_stage("design.ingest.candidates", "candidates")
fixed_runs_file = file_stage("design.ingest.fixed_runs", "fixed_runs")


@stage("design.ingest", keys=_KEYS)
def ingest(
    monitor: Monitor, *, spec: DesignSpec, candidates: Artifact | None, fixed: Artifact | None
) -> Output:
    from optrial.design.steps.prepare import prepare_design

    tables = [load_table(artifact) if artifact else None for artifact in (candidates, fixed)]
    setup = prepare_design(spec, tables[0], tables[1], monitor.warn)
    output = table_output(setup.points)
    output.objects = {"problem": setup.problem, "labels": setup.labels, "terms": setup.labels.terms}
    return output


def load_problem(model: Artifact) -> "DesignProblem":
    from optrial.design.core.problem import Criterion, DesignProblem, Inequality, Limit

    problem: DesignProblem = model.load("problem", DesignProblem, Criterion, Inequality, Limit)
    return problem


def load_setup(model: Artifact) -> "DesignSetup":
    from optrial.design.steps.prepare import DesignLabels, DesignSetup

    return DesignSetup(load_problem(model), load_table(model), model.load("labels", DesignLabels))
