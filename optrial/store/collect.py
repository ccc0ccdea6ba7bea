"""`optrial gc`: removing old runs, and the artifacts that no remaining run uses."""

import shutil
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from optrial.store.runs import (
    DELIVERED,
    Run,
    all_runs,
    assignments,
    is_pinned,
    real_assignments,
    require_none_alive,
)
from optrial.store.store import Store, writing


@dataclass(frozen=True)
class Garbage:
    """The runs and artifact folders that can be removed, and the folders' size in bytes."""

    runs: list[Run]
    folders: list[Path]
    size: int


def _kept(store: Store, runs: list[Run], keep: int | None) -> list[Run]:
    """Choose the runs to keep: the newest `keep` results of each name, pinned runs, each study's
    current assignment, and the combinations of a kept sweep."""
    if keep is None:
        return runs
    seen: Counter[str] = Counter()
    wanted = {run.id for run in runs if is_pinned(store, run)}
    members = {member for run in runs for member in run.combinations.values()}
    for run in reversed(runs):
        if run.id not in members and seen[run.name] < keep:
            seen[run.name] += run.status in DELIVERED
            wanted |= {run.id, *run.combinations.values()}
    for name in seen:
        wanted |= {run.id for run in _current_assignment(store, name)}
    return [run for run in runs if run.id in wanted]


def _current_assignment(store: Store, name: str) -> list[Run]:
    """Return the latest assignment and the runs that added waves, which can rebuild a ledger."""
    runs = [run for run in assignments(store, name) if not run.result.get("what_if")]
    real = real_assignments(store, name)
    rolling = real and real[-1].spec.get("assign", {}).get("keep_earlier")
    adding = [
        run
        for run in (real if rolling else [])
        if run.result["assign"].get("ledger", {}).get("new", 1)
        or run.result["assign"]["ledger"]["moved"]
    ]
    return runs[-1:] + real[-1:] + adding


def collect(store: Store, keep: int | None, dry_run: bool) -> Garbage:
    """Find what can be removed, and remove it unless `dry_run`. A `keep` of None keeps all runs."""
    if not store.root.is_dir():
        return Garbage([], [], 0)
    with store.locked("store"), writing(store.root):
        require_none_alive(store)
        garbage = _garbage(store, keep)
        if not dry_run:
            _remove(store, garbage)
        return garbage


def remove_unused(store: Store) -> None:
    """Remove drafts and the artifacts that no run uses.

    Call this under the store's lock, when no run is in progress.
    """
    with writing(store.root):
        _remove(store, _garbage(store, None))


def _garbage(store: Store, keep: int | None) -> Garbage:
    runs = all_runs(store)
    kept = _kept(store, runs, keep)
    used = {store.folder(stage.key, stage.content) for run in kept for stage in run.stages}
    folders = [
        path for path in store.root.glob("artifacts/*/*") if path.is_dir() and path not in used
    ]
    folders += store.root.glob("drafts/*")
    size = sum(file.stat().st_size for folder in folders for file in folder.iterdir())
    return Garbage([run for run in runs if run not in kept], folders, size)


def _remove(store: Store, garbage: Garbage) -> None:
    for run in garbage.runs:  # records first, so that none is left pointing at nothing
        (store.root / "runs" / f"{run.id}.json").unlink()
    for folder in garbage.folders:
        pointer = folder.parent / "current.json"
        if pointer.exists() and folder.name in pointer.read_text():
            pointer.unlink()
        shutil.rmtree(folder)
    for folder in store.root.glob("artifacts/*"):
        if not any(folder.iterdir()):
            folder.rmdir()
    for lock in store.root.glob("locks/*.lock"):
        if lock.stem not in ("store", "serve"):
            lock.unlink()
