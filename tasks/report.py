"""The stage that draws the report's sections and plots.

The page around them differs in every run, so it is rendered outside the cache.
"""

from functools import partial
from typing import Any

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage


def _sweep_alone(monitor: Monitor, stored: Artifact, /, **arguments: Any) -> Output:
    """Recompute only the sweep's table, which is all that `verify` checks of a report."""
    if not arguments.get("sweep"):
        return Output()
    from optrial.study.sweep_report import sweep_table

    return Output(tables={"sweep": sweep_table(arguments["sweep"])})


def _table_or_nothing(artifact: Artifact, name: str) -> Any:
    import pandas as pd

    return artifact.table(name) if artifact.has(name) else pd.DataFrame()


@stage("report", recheck=_sweep_alone, shown="sweep")
def report(
    monitor: Monitor, /, *, sweep: list[dict[str, Any]] | None = None, **made: Artifact
) -> Output:
    """Draw a section for each part of the run. `made` has the artifacts by their stages' names."""
    import pandas as pd

    from optrial.assign.report import assign_section
    from optrial.design.fit_report import fit_section
    from optrial.design.report import design_section
    from optrial.report.section import render_section
    from optrial.study.sweep_report import sweep_section, sweep_table
    from optrial.variance.report import variance_section

    def result(part: str) -> dict[str, Any]:
        found = [a.facts.get("result", {}) for name, a in made.items() if name.startswith(part)]
        return {key: value for facts in found for key, value in facts.items()}

    output = Output()
    sections = []
    if described := made.get("design.describe"):
        sized = made.get("design.solve.runs")
        if (fit := result("design").get("fit")) and fit["fitted"]:
            sections.append(fit_section(fit, partial(_table_or_nothing, described)))
        sections.append(
            design_section(
                result("design"),
                made["design.test"].table("design"),
                described.table,
                described.matrix("covariance"),
                described.facts,
                made["design.solve"].table("_history"),
                (sized.table("power_curve"), sized.facts["power"]) if sized else None,
            )
        )
    if tested := made.get("assign.test"):
        history = made["assign.solve"].table("_history") if "assign.solve" in made else None
        assignment = made.get("assign.describe", tested).table("assignment")
        sections.append(assign_section(result("assign"), assignment, tested.table, history))
    if "variance.test" in made:

        def table(name: str) -> pd.DataFrame:
            having = [
                a for stage, a in made.items() if stage.startswith("variance") and a.has(name)
            ]
            return having[0].table(name) if having else pd.DataFrame(columns=["eigenvalue"])

        sections.append(variance_section(result("variance"), table))
    if sweep:
        output.tables["sweep"] = sweep_table(sweep)
        output.exports = ["sweep.parquet", "sweep.csv"]
        sections.append(sweep_section(output.tables["sweep"], list(sweep[0]["settings"])))
    output.tables["sections"] = pd.DataFrame(
        {"html": [render_section(section) for section in sections]}
    )
    figures = [(figure.title, figure.url) for section in sections for figure in section.figures]
    output.tables["figures"] = pd.DataFrame(figures, columns=["title", "url"], dtype="str")
    return output
