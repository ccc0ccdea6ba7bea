"""`optrial runs`, `show` and `diff`, as text."""

import json
import re
from collections.abc import Iterator
from typing import Any

from optrial.errors import InputError, OptrialError
from optrial.report.words import columns
from optrial.store.artifact import Artifact
from optrial.store.changes import causes, differences
from optrial.store.runs import Run, StageRecord, all_runs, is_alive, is_pinned, manifest_of
from optrial.store.store import Store
from optrial.study.summary import answers, summary_text


def _status(store: Store, run: Run) -> str:
    status = "killed" if run.status == "running" and not is_alive(store, run) else run.status
    return f"{status}, pinned" if is_pinned(store, run) else status


def _source(stage: StageRecord) -> str:
    return "pinned" if stage.pinned else "cached" if stage.cached else "computed"


def list_runs(store: Store) -> str:
    rows = [
        (
            run.id,
            run.name,
            _status(store, run),
            f"{sum(not s.cached for s in run.stages)} of {len(run.stages)}",
        )
        for run in all_runs(store)
    ]
    return (
        columns([("run", "name", "status", "stages computed"), *rows])
        if rows
        else f"There are no runs in {store.root}."
    )


def show_run(store: Store, run: Run) -> str:
    """The answer, and each stage with what it was made from."""
    names = {stage.key: stage.name for stage in run.stages}
    rows = [("stage", "key", "source", "made from")]
    for stage in run.stages:
        manifest = manifest_of(store, stage)
        parents = [
            names.get(parent["key"], parent["key"])
            for parent in manifest.get("inputs", {}).values()
        ]
        if file := manifest.get("parameters", {}).get("file"):
            parents.append(f"{manifest['notes']['name']} (sha256 {file['sha256'][:12]})")
        rows.append(
            (stage.name, stage.key, _source(stage), ", ".join(parents) if manifest else "(missing)")
        )
    members = [
        (k, row["run"] or "failed", json.dumps(row["settings"]))
        for k, row in enumerate(run.result.get("sweep", []), 1)
    ]
    heading = f"Run {run.id} of {run.name}: {_status(store, run)}."
    return "\n\n".join(
        filter(
            None,
            [
                heading,
                run.error,
                summary_text(answers(run.result)),
                columns(members),
                columns(rows),
            ],
        )
    )


def show_artifact(store: Store, key: str) -> str | None:
    """The manifest and the first rows of each table; None if no key starts like this."""
    folders = (
        [path for path in store.root.glob(f"artifacts/{key}*/*") if path.is_dir()]
        if re.fullmatch("[0-9a-f]{4,}", key)
        else []
    )
    if len({folder.parent for folder in folders}) > 1:
        raise InputError(f"Several artifacts have keys that start with {key}. Give more of it.")
    pieces = []
    for folder in folders:
        if (artifact := Artifact.intact(folder)) is None:
            raise OptrialError(
                f"The artifact {folder} is damaged. The next run that needs it computes it again."
            )
        pieces += [
            str(folder),
            json.dumps(artifact.manifest, indent=1, ensure_ascii=False),
            *_previews(artifact),
        ]
    return "\n\n".join(pieces) or None


def _previews(artifact: Artifact) -> Iterator[str]:
    import pyarrow.parquet

    for name in artifact.manifest["files"]:
        file = pyarrow.parquet.ParquetFile(artifact.path / name)
        batch = next(file.iter_batches(8), None)
        rows = (
            ""
            if batch is None
            else batch.to_pandas().to_string(index=False, max_colwidth=40, max_cols=12)
        )
        yield f"{name}: {file.metadata.num_rows:,} rows\n{rows}"


def _headlines(run: Run) -> dict[str, dict[str, Any]]:
    keys = ("status", "value", "bound", "objective", "estimate", "std_error")
    parts = ("design", "assign", "variance")
    return {part: {key: run.result.get(part, {}).get(key) for key in keys} for part in parts}


def diff_runs(store: Store, first: Run, second: Run) -> str:
    """Which settings and inputs differ, and what that did to each stage."""
    old, new = ({stage.name: stage for stage in run.stages} for run in (first, second))
    names = {stage.key: stage.name for stage in second.stages}
    rows = []
    for name in dict.fromkeys([*new, *old]):
        if name not in old or name not in new:
            rows.append((name, "added" if name in new else "removed", "", ""))
        elif (old[name].key, old[name].content) != (new[name].key, new[name].content) or not new[
            name
        ].cached:
            why = causes(manifest_of(store, old[name]), manifest_of(store, new[name]), names)
            outcome = "same result" if old[name].content == new[name].content else "new result"
            reran = "cached" if new[name].cached else "reran"
            rows.append(
                (
                    name,
                    reran,
                    outcome,
                    "; ".join(why) or "same inputs: refreshed, rebuilt or resumed",
                )
            )
    settings = "\n".join(differences(first.spec, second.spec)) or "The specs are the same."
    results = list(differences(_headlines(first), _headlines(second)))
    stages = columns(rows) or "Every stage has the same artifact."
    return "\n\n".join(
        [
            f"From {first.id} to {second.id}",
            settings,
            stages,
            "\n".join(results) or "The results are the same.",
        ]
    )
