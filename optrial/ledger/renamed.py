"""Noticing that a study with no history is an old one under a new name."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any

from optrial.errors import OptrialError
from optrial.ledger.entries import Contents, Entry, rows_of
from optrial.ledger.from_store import stored_entries
from optrial.ledger.history import History, place_of
from optrial.ledger.records import SUFFIX, Ledger
from optrial.store.runs import all_runs


def find_renamed_study(history: History, ids: Collection[str]) -> tuple[str, list[Entry]] | None:
    """Find an earlier study that assigned some of these ids, and return its place and entries.

    Ids such as 1, 2, 3 recur between studies. So the other must also have come from this spec's
    file or from one that is gone, or both must keep earlier units from the same table.
    """
    from optrial.ledger.rows import arms_in

    for place, entries in _others(history):
        current = Contents(entries).current
        nearby = "/" not in place and "\\" not in place
        related = current and _related(history, current[-1], nearby)
        if related and arms_in(rows_of(current)).index.isin(ids).any():
            return place, current
    return None


def _others(history: History) -> list[tuple[str, list[Entry]]]:
    found = []
    beside = {folder.resolve(): folder.name for folder in history.spec.folder.glob(f"*{SUFFIX}")}
    used = {place_of(history.store, run) for run in all_runs(history.store) if run.ledger}
    for folder in sorted(beside.keys() | used):
        with suppress(OptrialError):  # another study's damage is for its own runs to report
            found.append(
                (f"the ledger {beside.get(folder, folder)}", Ledger(folder).read().entries)
            )
    known = {entry.run.name for _, entries in found for entry in entries}
    if history.spec.data["assign"].get("keep_earlier"):
        runs = [run for run in all_runs(history.store) if run.name not in known]
        names = {run.name for run in runs if _same_rolling_table(history.spec.data, run.spec)}
        found += [("the store", stored_entries(history.store, name)) for name in sorted(names)]
    return found


def _related(history: History, other: Entry, nearby: bool) -> bool:
    spec = history.spec
    source = other.source
    orphan = source is not None and (source == spec.file or not (spec.folder / source).exists())
    return (nearby and orphan) or _same_rolling_table(spec.data, other.run.spec)


def _same_rolling_table(*specs: dict[str, Any]) -> bool:
    first, second = (spec.get("assign") or {} for spec in specs)
    rolling = first.get("keep_earlier") and second.get("keep_earlier")
    return bool(rolling) and first.get("units") == second.get("units")
