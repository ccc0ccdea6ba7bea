"""Writing a run's results folder. Only the store is read, so it can be written again later."""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from optrial.delivery.folder import OWNED, PAGES, Owned, Replacement, owned_files
from optrial.delivery.result import RunResult
from optrial.errors import InputError, OptrialError
from optrial.store.artifact import Artifact, file_digest
from optrial.store.runs import DELIVERED, Run, find_run, manifest_of
from optrial.store.store import FORMAT, Store, write_json, writing
from optrial.store.versions import merged_versions
from optrial.study.page import render_page
from optrial.tasks.registry import stage_named
from optrial.tasks.session import to_stderr

_SHEET = "run_sheet.csv"


def assemble_result(run: Run, made: dict[str, Artifact], warnings: list[str]) -> dict[str, Any]:
    """Gather the content of result.json from a run's artifacts, without their paths."""
    stages = [
        {
            "name": s.name,
            "key": s.key,
            "cached": s.cached,
            "pinned": s.pinned,
            "seconds": s.seconds,
        }
        for s in run.stages
    ]
    result: dict[str, Any] = {
        "format": FORMAT,
        "run": run.id,
        "name": run.name,
        "seed": run.spec.get("seed", 0),
    }
    for part in ("design", "assign", "variance"):
        artifacts = [artifact for name, artifact in made.items() if name.startswith(f"{part}.")]
        if f"{part}.test" in made:
            result[part] = {
                k: v for artifact in artifacts for k, v in artifact.facts.get("result", {}).items()
            }
            if part == "variance":  # without its matrices, a structured bound does not know these
                result[part] = dict.fromkeys(["unobservable_pairs", "precision"]) | result[part]
            result[part]["seconds"] = sum(
                artifact.manifest["solving_seconds"] for artifact in artifacts
            )
    # The report only draws the figures, unless it is all there is.
    computing = [artifact for name, artifact in made.items() if name != "report"] or made.values()
    versions = merged_versions(artifact.manifest["versions"] for artifact in computing)
    return result | {"warnings": warnings, "stages": stages, "versions": versions}


def _located(run: Run, made: dict[str, Artifact]) -> dict[str, Any]:
    """Add each artifact's path to the result. The record omits them, so a store can be moved."""
    stages = [stage | {"path": str(made[stage["name"]].path)} for stage in run.result["stages"]]
    return run.result | {"stages": stages}


def file_names(stage: str, manifest: dict[str, Any]) -> list[str]:
    """List the files that a stage contributes to the results folder."""
    declared = stage_named(stage)
    history = [declared.history] if declared and declared.history else []
    return [*manifest.get("exports", []), *history]


def write_table(artifact: Artifact, path: Path) -> None:
    """Write the artifact's table named by the path's stem, in the format of its suffix."""
    from optrial.tables.write import write_csv

    if path.suffix == ".parquet":
        stored = path.name if artifact.has(path.stem) else "_history.parquet"
        shutil.copyfile(artifact.path / stored, path)
    elif path.suffix == ".csv":
        write_csv(artifact.table(path.stem), path)
    else:
        path.write_text(artifact.table(path.stem)["text"][0], encoding="utf-8")


def write_tables(made: dict[str, Artifact], folder: Path) -> None:
    """Write the result files of all stages into `folder`."""
    for stage, artifact in made.items():
        for name in file_names(stage, artifact.manifest):
            write_table(artifact, folder / name)


def delivered_files(store: Store, run: Run) -> list[str]:
    """List all files in a run's results folder. A failed run has none."""
    tables = {name for s in run.stages for name in file_names(s.name, manifest_of(store, s))}
    return [*PAGES, *sorted(tables)] if run.status in DELIVERED else []


def write_pages(run: Run, made: dict[str, Artifact], folder: Path) -> None:
    """Write report.html and result.json into `folder`."""
    inputs = [
        a.notes | a.manifest["parameters"]["file"] for a in made.values() if "reading" in a.notes
    ]
    page = render_page(
        run.result, run.spec, made["report"].table("sections")["html"].tolist(), inputs
    )
    (folder / "report.html").write_text(page, encoding="utf-8")
    write_json(folder / "result.json", _located(run, made))


def write_results(
    store: Store,
    run: Run,
    made: dict[str, Artifact],
    out: Path,
    folders: list[str] | None = None,
    notify: Callable[[str], None] = to_stderr,
) -> RunResult:
    """Replace the folder's results as a set. Everything is written before anything is replaced.

    `folders` are the subfolders of a sweep that belong to this run.
    """
    place = hashlib.sha256(bytes(out.resolve())).hexdigest()[:20]
    with suppress(ValueError):  # on Windows, another drive has no relative path
        run.out = os.path.relpath(out.resolve(), store.root)
    with store.locked(f"out-{place}"), writing(out):
        out.mkdir(parents=True, exist_ok=True)
        for stale in out.glob(".draft-*"):
            shutil.rmtree(stale)
        with tempfile.TemporaryDirectory(prefix=".draft-", dir=out) as name:
            write_tables(made, draft := Path(name))
            replacement = Replacement(out, known_files(store, out))
            files = [a.manifest["parameters"].get("file", {}) for a in made.values()]
            notices = list(replacement.plan(draft, folders or (), {f.get("sha256") for f in files}))
            if _SHEET in replacement.unread and (design := run.spec.get("design")):
                notices.append(_how_to_use(out / replacement.aside.get(_SHEET, _SHEET), design))
            shown = replace(run, result=run.result | {"warnings": run.result["warnings"] + notices})
            write_pages(shown, made, draft)
            replacement.carry_out(draft, folders or ())
    for notice in notices:
        notify(f"warning: {notice}")
    return RunResult(run.id, out, _located(shown, made))


def _how_to_use(sheet: Path, design: dict[str, Any]) -> str:
    """The steps by which results that were typed into a delivered run sheet get analysed."""
    source = design.get("fixed_runs")
    path = source.get("path") if isinstance(source, dict) else source
    step = "copy it beside the spec as done.csv, add `fixed_runs: done.csv` to `design`"
    if path:
        step = f"copy it over {path}, unless that file has them already"
    if not design.get("response"):
        step += ", name their column in `design.response`"
    return (
        f"This run did not read {sheet}. To analyse results typed into it, {step}, and run again."
    )


def known_files(store: Store, out: Path) -> Owned:
    """Return the files that optrial wrote in a folder, with their hashes.

    The first release listed no hashes, so for its folders they are recomputed from the store.
    """
    owned = owned_files(out)
    if not owned or any(owned.values()):
        return owned
    # Today's pages differ from that release's, so only their age can tell whether they were edited.
    written = (out / OWNED).stat().st_mtime + 5
    pages = [out / name for name in PAGES if (out / name).is_file()]
    owned |= {page.name: [file_digest(page)] for page in pages if page.stat().st_mtime < written}
    with (
        suppress(OptrialError, OSError, ValueError, KeyError),
        tempfile.TemporaryDirectory() as name,
    ):
        run = find_run(store, json.loads((out / "result.json").read_bytes())["run"])
        write_tables(run.artifacts(store), Path(name))
        owned |= {path.name: [file_digest(path)] for path in Path(name).iterdir()}
    return owned


def write_results_again(store: Store, run: Run, out: Path) -> None:
    """Write an earlier run's results again."""
    if run.status not in DELIVERED:
        raise InputError(f"Run {run.id} delivered no result, so there are no files to write.")
    for folder, member in run.combinations.items():
        write_results_again(store, find_run(store, member), out / folder)
    write_results(store, run, run.artifacts(store), out, list(run.combinations))
