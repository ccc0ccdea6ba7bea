"""What the Prefect UI shows of a run: its summary, links, main tables and plots."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import httpx
from prefect.artifacts import create_markdown_artifact, create_table_artifact
from prefect.exceptions import PrefectException
from prefect.settings import PREFECT_API_URL

from optrial.delivery.result import RunResult
from optrial.delivery.traces import read_notice
from optrial.delivery.write_results import delivered_files
from optrial.report.section import Listing
from optrial.store.artifact import MANIFEST, Artifact
from optrial.store.runs import find_run
from optrial.store.store import Store
from optrial.study.summary import answers
from optrial.tasks.registry import stage_named
from optrial.text import escape_markdown

SUMMARY = "The answer, the report and the files"


@contextmanager
def ignoring_outages() -> Iterator[None]:
    """Ignore a failure to reach Prefect, around calls that only report to it."""
    with suppress(ConnectionError, httpx.HTTPError, PrefectException):
        yield


def _files_address(store: Store) -> str | None:
    """Return the address of the site that serves the store's files, if there is one.

    On the store's own server it is relative, so links work at whatever address the UI is opened.
    """
    notice = read_notice(store)
    ours = (PREFECT_API_URL.value() or "").replace("//localhost:", "//127.0.0.1:").rstrip("/")
    same_server = notice.get("own") and ours == notice["url"].replace(
        "//localhost:", "//127.0.0.1:"
    )
    return "/files" if same_server else notice.get("files")


def _link(text: str, address: str) -> str:
    return f"[{escape_markdown(text)}]({address})"


def publish_stage(store: Store, name: str, artifact: Artifact, why: str) -> None:
    """Show in the UI why a stage ran, with links to its tables."""
    lines = [f"**{name}.** {escape_markdown(why)}"]
    if files := _files_address(store):
        folder = f"{files}/stages/{artifact.key}/{artifact.content}/"
        links = [_link("View", folder), _link(MANIFEST, folder + MANIFEST)]
        lines.append(" · ".join(links + [_link(n, folder + n) for n in artifact.manifest["files"]]))
    key = f"stage-{name}".replace(".", "-").replace("_", "-")
    with ignoring_outages():
        create_markdown_artifact("\n\n".join(lines), key=key, description=escape_markdown(why))


def summary_markdown(store: Store, done: RunResult) -> str:
    """Write a run's summary, warnings and links to its files as Markdown."""
    lines = [f"# {escape_markdown(done.result['name'])}"]
    if files := _files_address(store):
        folder = f"{files}/runs/{done.id}/"
        run = find_run(store, done.id)
        names = delivered_files(store, run)
        main = (
            f"{_link('Open the report', folder + names[0])} · {_link('Files and stages', folder)}"
        )
        lines += [main, " · ".join(_link(name, folder + name) for name in names)]
        members = [_link(k, f"{files}/runs/{member}/") for k, member in run.combinations.items()]
        lines += [f"Combinations: {' · '.join(members)}"] * bool(members)
    lines += [
        f"**{part}.** {escape_markdown(' '.join(text))}"
        for part, text in answers(done.result).items()
    ]
    lines += [f"**Warning.** {escape_markdown(text)}" for text in done.result["warnings"]]
    lines.append(f"Run `{done.id}`. The results are in {escape_markdown(str(done.out))}.")
    return "\n\n".join(lines)


def _inert(cell: str) -> str:
    """Escape a cell that could be taken for Markdown. Others stay as they are, for API users."""
    return escape_markdown(cell) if set(cell) & set("[]<>*`") else cell


def _publish_table(name: str, table: Listing) -> None:
    columns = list(map(_inert, table.shown.columns))
    rows = [
        dict(zip(columns, (_inert(text) for text, _ in row), strict=True)) for row in table.rows
    ]
    create_table_artifact(rows, key=name, description=f"{len(rows):,} of {len(table.frame):,} rows")


def publish_artifacts(store: Store, done: RunResult, made: dict[str, Artifact]) -> None:
    """Show a finished run's plots, main tables and summary in the UI."""
    figures = made["report"].table("figures").to_numpy()
    images = [f"### {escape_markdown(title)}\n\n![plot]({url})" for title, url in figures]
    shown = {  # as in the results folder, a later stage's table replaces an earlier one's
        name: artifact
        for stage, artifact in made.items()
        if (declared := stage_named(stage)) and (name := declared.shown) and artifact.has(name)
    }
    with ignoring_outages():
        create_markdown_artifact("\n\n".join(images), key="plots", description="Plots")
        for name, artifact in shown.items():
            _publish_table(name, Listing(name, "", artifact.table(name), most=500))
    with ignoring_outages():
        create_markdown_artifact(summary_markdown(store, done), key="summary", description=SUMMARY)
