"""The candidates, their regressors and the constraints."""

from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from optrial.design.spec import DesignSpec
from optrial.runtime.monitor import Monitor
from optrial.spec.base import Reading
from optrial.store.artifact import Artifact, Output
from optrial.tasks.ingest import file_stage, ingest_file, load_table, table_output
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.design.core.aliasing import Interactions
    from optrial.design.core.problem import DesignProblem
    from optrial.design.steps.build.setup import DesignSetup

PROBLEM_KEYS = (
    *("factors", "where", "model", "mean", "parameters", "family", "coded", "criterion", "runs"),
    *("contrasts", "weights", "max_replicates", "constraints", "limits", "max_abs_covariance"),
    *(
        "covariance_constraints",
        "coding",
        "blocks",
        "hard_to_change",
        "response",
        "trials",
        "batch",
    ),
)
_SPACE_NAMES = {
    "region": "region",
    "sample": "sample",
    "complete": "complete",
    "is_table": "listed",
    "fixed_points": "made",
    "hard": "hard",
    "plot_columns": "plot_columns",
    "max_replicates": "most",
}
"""The name under which each field of a `DesignSpace` is stored."""

candidates_file = file_stage("design.ingest.candidates", "candidates")


@stage("design.ingest.fixed_runs", keys=("fixed_runs",))
def fixed_runs_file(
    monitor: Monitor,
    *,
    file: bytes,
    name: str,
    reading: Reading,
    roles: dict[str, str],
    without: bytes | None = None,
) -> Output:
    """Read the runs already made. Before the first batch their file has only its header."""
    import pandas as pd

    from optrial.tables.grid import NoRowsError
    from optrial.tables.table import Table

    try:
        output = ingest_file(
            monitor, file=file, name=name, reading=reading, roles=roles, without=without
        )
    except NoRowsError as error:
        if not (columns := list(dict.fromkeys(filter(None, error.names)))):
            raise
        return table_output(Table.of(pd.DataFrame(columns=columns, dtype="str"), name))
    # Only in a run sheet does it matter later that 0.3 was typed as 30%.
    if "percentages" in output.notes:
        output.facts["percentages"] = output.notes["percentages"]
    return output


@stage("design.ingest", keys=PROBLEM_KEYS)
def ingest(
    monitor: Monitor,
    *,
    spec: DesignSpec,
    candidates: Artifact | None,
    fixed: Artifact | None,
    needs_list: bool,
    reduce_at: float | None = None,
) -> Output:
    """Build the design problem from the spec and its tables.

    `reduce_at` is `alpha` under `plan_for: reduced`.
    """
    from optrial.design.core.engines.candidates.large import LARGE
    from optrial.design.steps.build.prepare import prepare_design

    tables = [load_table(artifact) if artifact else None for artifact in (candidates, fixed)]
    setup = prepare_design(spec, tables[0], tables[1], needs_list, monitor.warn, reduce_at)
    output = table_output(setup.points)
    output.objects = {"problem": setup.problem, "labels": setup.labels, "terms": setup.labels.terms}
    output.objects["interactions"] = setup.interactions
    if setup.problem.by_points:
        output.objects["layout"] = _stored_layout(setup.problem)
    output.facts |= {"layout": setup.problem.by_points, "large": setup.problem.candidates > LARGE}
    return output


def _stored_layout(problem: "DesignProblem") -> dict[str, Any]:
    """The problem's space, blocks and prior, which format 1 stores together and apart from it."""
    parts = {stored: getattr(problem.space, name) for name, stored in _SPACE_NAMES.items()}
    parts["blocks"] = problem.blocks
    if problem.is_bayesian:
        parts |= {field.name: getattr(problem.prior, field.name) for field in fields(problem.prior)}
    return parts


def load_problem(model: Artifact) -> "DesignProblem":
    """The design problem that the ingest stage stored."""
    from optrial.design.core.blocks import Blocks
    from optrial.design.core.criterion import Criterion, Limit
    from optrial.design.core.prior import DiscretePrior
    from optrial.design.core.problem import DesignProblem, Inequality
    from optrial.design.core.region.region import Region
    from optrial.design.core.space import DesignSpace
    from optrial.models.graph import ExpressionGraph

    problem: DesignProblem = model.load("problem", DesignProblem, Criterion, Inequality, Limit)
    if "layout" not in model.manifest["objects"]:
        return problem
    parts = model.load("layout", Region, ExpressionGraph, Blocks)
    space = DesignSpace(**{name: parts.pop(stored) for name, stored in _SPACE_NAMES.items()})
    blocks = parts.pop("blocks")
    prior = DiscretePrior(**parts) if parts else None
    return replace(problem, given_space=space, given_blocks=blocks, given_prior=prior)


def load_interactions(model: Artifact) -> "Interactions | None":
    """The omitted interactions by which ties between designs are broken, if there are any."""
    from optrial.design.core.aliasing import Interactions

    found: Interactions | None = model.load("interactions", Interactions)
    return found


def load_setup(model: Artifact) -> "DesignSetup":
    """The stored problem, with its points and labels."""
    from optrial.design.analysis.estimates import Estimates
    from optrial.design.analysis.responses import Responses
    from optrial.design.steps.build.aliases import AliasTerms
    from optrial.design.steps.build.averages import Average
    from optrial.design.steps.build.priors import Priors
    from optrial.design.steps.build.setup import DesignLabels, DesignSetup
    from optrial.models.factors import Factors
    from optrial.models.regression import Regression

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
    return DesignSetup(load_problem(model), load_table(model), labels)
