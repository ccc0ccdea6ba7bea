"""`optrial runs`, `show` and `diff`, as text."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from optrial.errors import InputError, OptrialError
from optrial.report.words import columns
from optrial.store.artifact import Artifact
from optrial.store.changes import causes, differences
from optrial.store.runs import Run, all_runs, input_names, is_alive, is_pinned, manifest_of
from optrial.store.store import Store
from optrial.study.summary import answers, summary_text


def _status(store: Store, run: Run) -> str:
    status = "killed" if run.status == "running" and not is_alive(store, run) else run.status
    return f"{status}, pinned" if is_pinned(store, run) else status


def list_runs(store: Store) -> str:
    """Tabulate the store's runs, oldest first."""
    rows = [("run", "name", "status", "stages computed")]
    for run in all_runs(store):
        computed = sum(not stage.cached for stage in run.stages)
        rows.append((run.id, run.name, _status(store, run), f"{computed} of {len(run.stages)}"))
    return columns(rows) if rows[1:] else f"There are no runs in {store.root}."


def show_run(store: Store, run: Run) -> str:
    """Describe a run: its answer first, and then each stage with its inputs."""
    combinations = [
        (number, row["run"] or "failed", json.dumps(row["settings"]))
        for number, row in enumerate(run.result.get("sweep", []), 1)
    ]
    stages = [
        (stage.name, stage.key, stage.status, ", ".join(input_names(store, run, stage)))
        for stage in run.stages
    ]
    pieces = [
        f"Run {run.id} of {run.name}: {_status(store, run)}.",
        run.error,
        summary_text(answers(run.result)),
        _table(("combination", "run", "settings"), combinations),
        _table(("stage", "key", "status", "inputs"), stages),
    ]
    return "\n\n".join(filter(None, pieces))


def _table(heading: tuple[str, ...], rows: Sequence[tuple[object, ...]]) -> str:
    return columns([heading, *rows]) if rows else ""


def show_artifact(store: Store, key: str) -> str | None:
    """Describe an artifact by its manifest and the first rows of each table.

    Returns None if no artifact's key starts with `key`.
    """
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
        pieces += [str(folder), json.dumps(artifact.manifest, indent=1, ensure_ascii=False)]
        for name, count, first in artifact.previews(8):
            text = first.to_pandas().to_string(index=False, max_colwidth=40, max_cols=12)
            pieces.append(f"{name}: {count:,} rows\n{text if count else ''}")
    return "\n\n".join(pieces) or None


def _headlines(run: Run) -> dict[str, dict[str, Any]]:
    keys = ("status", "value", "bound", "objective", "estimate", "std_error")
    parts = ("design", "assign", "variance")
    return {part: {key: run.result.get(part, {}).get(key) for key in keys} for part in parts}


def diff_runs(store: Store, first: Run, second: Run) -> str:
    """Describe how two runs differ: in their main results, their settings and their stages."""
    pieces = [
        f"From run {first.id} to run {second.id}:",
        _changes("main results", _headlines(first), _headlines(second)),
        _changes("settings", first.spec, second.spec),
        _table(("stage", "status", "result", "why"), list(_changed_stages(store, first, second)))
        or "Every stage's result was reused.",
    ]
    return "\n\n".join(pieces)


def _changes(subject: str, before: dict[str, Any], after: dict[str, Any]) -> str:
    lines = list(differences(before, after))
    return "\n  ".join([f"The {subject} {'changed:' if lines else 'are the same.'}", *lines])


def _changed_stages(store: Store, first: Run, second: Run) -> Iterator[tuple[str, str, str, str]]:
    """Yield a row for each stage that the second run did not simply reuse from the first."""
    old, new = ({stage.name: stage for stage in run.stages} for run in (first, second))
    names = {stage.key: stage.name for stage in second.stages}
    for name in dict.fromkeys([*new, *old]):
        if name not in old or name not in new:
            yield name, "added" if name in new else "removed", "", ""
            continue
        before = old[name]
        after = new[name]
        if (before.key, before.content) != (after.key, after.content) or not after.cached:
            why = "; ".join(causes(manifest_of(store, before), manifest_of(store, after), names))
            outcome = "same result" if before.content == after.content else "new result"
            yield name, after.status, outcome, why or "same inputs: refreshed, rebuilt or resumed"
