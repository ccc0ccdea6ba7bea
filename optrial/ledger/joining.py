"""`optrial join`: one ledger from two copies of a study that each enrolled people."""

from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd

from optrial.connections.sources import Sources
from optrial.errors import InputError, counted, listing
from optrial.ledger.consistency import Delivered, copy_of
from optrial.ledger.entries import Contents, Entry, rows_of
from optrial.ledger.from_store import stored_entries
from optrial.ledger.history import History
from optrial.ledger.records import Ledger, erasure_record
from optrial.ledger.rows import arm_labels, arms_in, as_rows, rewritten
from optrial.ledger.upkeep import bring_up_to_date, draws_path
from optrial.ledger.waves import with_draws_in_place_of_artifacts, with_wave
from optrial.store.parquet import read_frame
from optrial.store.runs import Run
from optrial.store.store import Store
from optrial.study.load import Spec
from optrial.tables.pseudonyms import PREFIX, ErasedPerson, pseudonymised, pseudonyms_of
from optrial.tables.rewritten_ids import rewritten as rewritten_ids
from optrial.tables.table import Table, as_text


def join_ledgers(spec: Spec, store: Store, other: Path | None) -> str:
    """Add what `other` has and the study's ledger lacks, and say what was done.

    `other` is a ledger or a results folder. Without it, the store is asked.
    """
    if not spec.study.assign:
        raise InputError(f"{spec.source} has no `assign`, and so no ledger.")
    ledger = Ledger.beside(spec.folder, spec.study_name)
    said: list[str] = []
    try:
        with ledger.locked():
            history = History.unchecked(spec, store)
            theirs = _contents_of(other, history)
            added = _join(history, theirs, str(other or "the store"))
            bring_up_to_date(ledger, store, said.append, keep_copy=True)
    except InputError:
        ledger.discard_if_empty()
        raise
    units = len(arms_in(rows_of(added)))
    fact = f"{ledger.folder.name} already had every unit of {other or 'the store'}."
    if added:
        fact = (
            f"Added {counted(len(added), 'wave')}, of {counted(units, 'unit')} in all, to"
            f" {ledger.folder.name}. Nobody moved. Before the next run, put those units in the"
            " table of units too, and give every copy of the study this ledger."
        )
    return "\n".join([*said, fact])


def _contents_of(other: Path | None, history: History) -> Contents:
    if other is None:
        copy = copy_of(history.ledger, history.store)
        return copy if copy.entries else Contents(stored_entries(history.store, history.spec.name))
    if (found := Ledger(other).read()).entries:
        return found
    if delivered := Delivered.in_folder(other):
        return _delivered_as_entry(delivered, history)
    raise InputError(
        f"{other} is neither a ledger nor a results folder with a recorded assignment."
    )


def _delivered_as_entry(delivered: Delivered, history: History) -> Contents:
    """Make an entry from a results folder. Its units keep their arms, but the draws are lost."""
    units = read_frame(delivered.folder / "units.parquet").filter(["id", "treated", "arm"])
    units["id"] = pseudonymised(units["id"], history.contents.erased)
    arms = arms_in(rows_of(history.current))
    lacking = units[as_text(units["id"]).map(arms) != arm_labels(units)]
    unknown = pseudonyms_of(lacking["id"], history.contents.erased).isna()
    if (unknown & lacking["id"].str.startswith(PREFIX)).any():
        raise InputError(
            f"{delivered.folder} has people who were erased, of whom this ledger does not know."
            " Run `optrial forget` for them first."
        )
    started = _now()
    name = f"{delivered.result['run']}-results"
    rows = lacking.assign(
        wave=1, assigned_at=started, run=delivered.result["run"], randomization="none"
    )
    run = Run(id=name, name=history.spec.name, started=started, spec=history.spec.data)
    entries = (
        [Entry(run, history.store, starts=not history.entries, rows=as_rows(rows))]
        if len(rows)
        else []
    )
    return Contents(entries, digests=list(filter(None, [delivered.ledger.get("digest")])))


def _join(history: History, theirs: Contents, source: str) -> list[Entry]:
    ours = history.contents
    known = {entry.run.id for entry in ours.entries}
    missing = [entry for entry in theirs.entries if entry.run.id not in known]
    erased = {person.mark for person in ours.erased}
    erasures = [e for e in theirs.erasures if any(p.mark not in erased for p in e.people)]
    digests = [d for d in [*theirs.digests, *sorted(theirs.joined)] if not ours.includes(d)]
    _require_same_erasures(history, theirs, missing, source)
    only_behind = known <= {entry.run.id for entry in theirs.entries}
    if not only_behind or not missing or not ours.entries:
        _require_waves(history, theirs, missing, source)
    added = _as_further_waves(missing, ours, keeps_starts=only_behind)
    history.restore()
    if added or erasures or digests:
        branch = max([ours.branch, *(entry.branch for entry in added)]) + 1
        joined = {"at": _now(), "joined": digests, "branch": branch}
        # Our artifacts may have the rows of someone whom the other copy erased.
        stored = [entry for entry in history.ledger.read().entries if erasures and entry.run.stages]
        amended = [with_draws_in_place_of_artifacts(entry) for entry in stored]
        history.ledger.append(added, amended, [*map(erasure_record, erasures), joined])
    return added


def _as_further_waves(missing: list[Entry], ours: Contents, keeps_starts: bool) -> list[Entry]:
    """Renumber the other copy's waves to follow ours.

    Their artifacts are not copied, since they lack our units.
    """
    added = []
    number = len(ours.current)
    for entry in missing:
        starts = entry.starts and keeps_starts
        number = 1 if starts else number + 1
        if starts and not entry.keeps_earlier and entry.has_artifacts:
            added.append(entry)
            continue

        def renumbered(
            rows: pd.DataFrame, entry: Entry = entry, number: int = number
        ) -> pd.DataFrame:
            drawn = rows["randomization"].str.endswith(".parquet")
            return rows.assign(
                wave=number,
                event="wave" if number > 1 else rows["event"].replace("", "first"),
                randomization=rows["randomization"].mask(drawn, draws_path(entry.run.id)),
            )

        bare = with_wave(entry).without_artifacts()
        branch = ours.branch + 1 + entry.branch
        added.append(
            replace(bare, starts=starts, rows=rewritten(bare.rows, renumbered), branch=branch)
        )
    return added


def _require_waves(history: History, theirs: Contents, missing: list[Entry], source: str) -> None:
    """Refuse unless both copies have only added waves since they parted, of different units."""
    if not missing or not history.entries:
        return
    shared = {entry.run.id for entry in theirs.entries}
    added = [*missing, *(entry for entry in history.entries if entry.run.id not in shared)]
    firsts = [history.entries[0], theirs.entries[0]]
    if restarts := [e for e in added if e.starts and not (e in firsts and e.keeps_earlier)]:
        raise InputError(
            f"Run {restarts[0].run.id} assigned everyone afresh in one of the two copies, so they"
            f" cannot be joined. {_CHOOSE}"
        )
    ours = arms_in(rows_of(history.current))
    new = arms_in(rows_of(missing))
    if len(both := new.index.intersection(ours.index)):
        moved = int((new[both] != ours[both]).sum())
        raise InputError(
            f"Both {history.ledger.folder.name} and {source} enrolled units {listing(both)}, and"
            f" gave {moved:,} of them different arms. {_CHOOSE}"
        )
    pairs = [
        *rewritten_ids(new.index, ours.index, set()),
        *rewritten_ids(ours.index, new.index, set()),
    ]
    if pairs:
        raise InputError(
            f"The two copies enrolled {pairs[0][0]!r} and {pairs[0][1]!r}, which may be one person"
            f" whose id a spreadsheet rewrote. {_CHOOSE}"
        )
    salts = [{person.salt for person in side} for side in (history.contents.erased, theirs.erased)]
    if all(salts) and salts[0] != salts[1]:
        raise InputError(
            "The two copies began apart and have both erased people, so nothing shows whether they"
            f" enrolled the same ones. {_CHOOSE}"
        )
    _require_other_clusters(history, missing, source)


_CHOOSE = (
    "Keep the ledger whose arms were acted on, and move the other aside with its store and its"
    " results. Enter anyone whom only the other enrolled through `assigned`."
)


def _require_other_clusters(history: History, missing: list[Entry], source: str) -> None:
    """Refuse to join copies that put one cluster in different arms.

    Membership is taken from the table of units and from the two copies' latest waves.
    """
    assign = history.spec.study.assign
    if not (assign and assign.clusters):
        return
    latest = [entry for entry in (history.entries[-1], missing[-1]) if entry.has_artifacts]
    tables = [
        Table.of(entry.artifact("assign.test").table("assignment"), source) for entry in latest
    ]
    with suppress(InputError):
        if units := assign.units:
            tables.append(Sources(history.spec.folder).table(units, assign.roles))
    cluster_of: dict[str, str] = {}
    for table in tables:
        if (ids := table.lookup(assign.id or "id")) and (clusters := table.lookup(assign.clusters)):
            cluster_of.update(
                zip(as_text(table.frame[ids]), as_text(table.frame[clusters]), strict=True)
            )
    arms = arms_in(rows_of([*history.current, *missing]))
    counts = arms.groupby(arms.index.map(cluster_of)).nunique()
    if len(split := counts.index[counts > 1]):
        raise InputError(
            f"The two copies put the clusters {listing(split)} in different arms. {_CHOOSE}"
        )


def _require_same_erasures(
    history: History, theirs: Contents, missing: list[Entry], source: str
) -> None:
    """Refuse if either copy still names someone whom the other has erased."""
    if named := _still_named(history.entries, theirs.erased):
        raise InputError(
            f"This copy still has {listing(named)}, who {source} shows to be erased. Run `optrial"
            " forget` for them here first."
        )
    if named := _still_named([*missing, *theirs.entries], history.contents.erased):
        raise InputError(
            f"This copy has erased {listing(named)}, whom {source} still has. Run `optrial forget`"
            " for them in the other copy first."
        )


def _still_named(entries: list[Entry], erased: list[ErasedPerson]) -> list[str]:
    ids = arms_in(rows_of(entries)).index.unique().to_series()
    pseudonyms = pseudonyms_of(ids, erased)
    return list(ids[pseudonyms.notna() & (pseudonyms != ids)])


def _now() -> str:
    return f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S}Z"
