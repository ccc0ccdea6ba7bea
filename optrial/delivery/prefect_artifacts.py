"""The summary, the main tables and the plots, for the run's page in the Prefect UI."""

from prefect.artifacts import create_markdown_artifact, create_table_artifact

from optrial.delivery.result import RunResult
from optrial.report.section import Listing
from optrial.store.artifact import Artifact
from optrial.study.summary import answers
from optrial.tasks.registry import stage_named
from optrial.text import escape_markdown


def _inert(cell: str) -> str:
    """A table's cells may be rendered as markdown. Plain ones stay readable over the API."""
    return escape_markdown(cell) if set(cell) & set("[]<>*`") else cell


def publish_artifacts(done: RunResult, made: dict[str, Artifact]) -> None:
    lines = [f"# {escape_markdown(done.result['name'])}"]
    lines += [
        f"**{part}.** {escape_markdown(' '.join(text))}"
        for part, text in answers(done.result).items()
    ]
    lines += [f"**Warning.** {escape_markdown(text)}" for text in done.result["warnings"]]
    lines.append(f"Run `{done.id}`. The results are in {escape_markdown(str(done.out))}.")
    create_markdown_artifact("\n\n".join(lines), key="summary", description="Summary")
    for stage, artifact in made.items():
        if (declared := stage_named(stage)) and (name := declared.shown) and artifact.has(name):
            table = Listing(name, "", artifact.table(name), most=500)
            rows = [
                dict(
                    zip(
                        map(_inert, table.shown.columns),
                        (_inert(text) for text, _ in row),
                        strict=True,
                    )
                )
                for row in table.rows
            ]
            create_table_artifact(
                rows, key=name, description=f"{len(rows):,} of {len(table.frame):,} rows"
            )
    figures = made["report"].table("figures").to_numpy()
    images = [f"### {escape_markdown(title)}\n\n![plot]({url})" for title, url in figures]
    create_markdown_artifact("\n\n".join(images), key="plots", description="Plots")
