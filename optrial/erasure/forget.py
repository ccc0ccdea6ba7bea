"""`optrial forget`: the steps of an erasure, in order.

One record in the ledger commits it. From then on every run leaves those people out. The steps after
it need only that record and can be repeated, so running the command again finishes it.
"""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd

from optrial.connections.retry import Retries
from optrial.connections.sources import Sources
from optrial.erasure.from_prefect import erase_from_prefect
from optrial.erasure.from_results import erase_from_folder, folders_below
from optrial.erasure.from_store import erase_from_store, remove_copies, runs_of
from optrial.erasure.redaction import Redaction
from optrial.errors import InputError, OptrialError, UnreachableError, Warn, counted, listing
from optrial.ledger.consistency import copy_of
from optrial.ledger.entries import Contents, Entry, Erasure, rows_of
from optrial.ledger.history import History
from optrial.ledger.records import Ledger, erasure_record
from optrial.ledger.rows import arms_in, rewritten
from optrial.ledger.upkeep import bring_up_to_date, copy_in, write_table
from optrial.ledger.waves import with_draws_in_place_of_artifacts, with_wave
from optrial.spec.base import TableFile, as_list
from optrial.store.runs import Run, require_none_alive
from optrial.store.store import Store, writing
from optrial.study.load import Spec, is_combination_of
from optrial.study.publish_spec import PART_OF_RESULT
from optrial.tables.pseudonyms import ErasedPerson, mark_of, pseudonymised, pseudonyms_of
from optrial.tables.rewritten_ids import loose_form
from optrial.tables.table import Table, as_text, tidy
from optrial.tables.units import id_index
from optrial.text import slug
from optrial.variance.spec import group_columns


def forget_people(spec: Spec, store: Store, ids: Sequence[str], outs: Sequence[Path]) -> str:
    """Erase these people, and say what was removed and what could not be reached.

    An id may be the pseudonym of someone who is erased already. `outs` are further results folders.
    """
    if not spec.study.assign:
        raise InputError(
            f"{spec.source} has no `assign`, so no ledger holds anybody. Delete their rows from"
            " your own tables, run it again, and then clear the store with `optrial gc --keep 1`."
        )
    ledger = Ledger.beside(spec.folder, spec.study_name)
    said: list[str] = []
    with ledger.locked(), store.locked("store"):
        require_none_alive(store)
        try:
            history = _history(spec, store, ids)
            people = _new_people(history, list(id_index(map(tidy, ids)).unique()))
        except InputError:
            ledger.discard_if_empty()
            raise
        history.restore()
        if people:
            _commit(ledger, people, said.append)
        contents = _clear_ledger(ledger, store, said.append)
        names = _names(spec, contents)
        redaction = _redaction(spec, contents, runs_of(store, names))
        runs, sharing = erase_from_store(store, names, redaction, contents.erased_digest)
        places = [
            Path("results", slug(spec.name)),
            spec.folder / "results" / slug(spec.name),
            *outs,
        ]
        places += [store.root / run.out for run in runs if run.out]
        folders = {
            f.resolve() for place in places for f in folders_below(place) if _is_of(f, names)
        }
        left = [
            path
            for folder in sorted(folders)
            for path in erase_from_folder(store, folder, redaction, contents.erased_digest)
        ]
        flows = erase_from_prefect(store, spec, [run.id for run in runs])
    left += ledger.folder.glob("*.edited*")
    lines = _erased_lines(ids, contents)
    lines += [
        f"Removed their data from {ledger.folder.name}, from {counted(len(runs), 'run')} in the"
        f" store, and from {counted(len(folders), 'results folder')}. Those runs also lost their"
        " warnings, plots and stored solutions; the next run makes a new report.",
        *[f"Removed the tables and logs of {flows:,} runs from Prefect's database."] * bool(flows),
    ]
    return "\n".join([*said, *lines, *_unreached_lines(spec, ids, left, sharing)])


def _history(spec: Spec, store: Store, ids: Sequence[str]) -> History:
    """Read the history, accepting an outdated ledger since `join` may need it erased first.

    It is refused if the store's newer copy would still name these people.
    """
    try:
        return History.read(spec, store, None)
    except InputError:
        history = History.unchecked(spec, store)
        named = arms_in(rows_of(copy_of(history.ledger, store).entries)).index
        if named.isin(id_index(ids)).any():
            raise
        return history


def _names(spec: Spec, contents: Contents) -> set[str]:
    """Return every name that the study has had."""
    return {spec.name, *(entry.run.name for entry in contents.entries)}


def _id_column(spec: Spec) -> str:
    return (spec.study.assign and spec.study.assign.id) or "id"


def _group_columns(spec: Spec) -> list[str]:
    """List the columns that the randomization needs, such as strata and clusters."""
    assign = spec.study.assign
    variance = spec.study.variance
    assert assign is not None
    names: list[object] = [*as_list(assign.strata), assign.clusters]
    if variance:
        design = variance.randomization
        names += [*variance.treatments, *group_columns(design)]
        names += [design.treated, design.probability] if design else []
    return [name for name in names if isinstance(name, str)]


def _sources(spec: Spec) -> list[TableFile]:
    """The user's tables of people."""
    study = spec.study
    assert study.assign is not None
    units = study.assign.units or (study.design and study.design.candidates)
    others = [study.variance.units, study.variance.outcomes] if study.variance else []
    return [source for source in (units, *others) if source]


def _tables(history: History) -> Iterator[Table]:
    """Yield every table that may have someone's row: the user's, then stored ones, newest first.

    A table that cannot be read is skipped, since an erasure must not wait for it.
    """
    spec = history.spec
    roles = dict.fromkeys(_group_columns(spec), "label") | {_id_column(spec): "id"}
    for source in _sources(spec):
        with suppress(InputError, UnreachableError):
            yield Sources(spec.folder, retries=Retries(pauses=())).table(source, roles)
    stored = [(entry.run, entry.store) for entry in history.entries]
    stored += [
        (run, history.store) for run in runs_of(history.store, _names(spec, history.contents))
    ]
    seen = set()
    for run, store in reversed(stored):
        for stage in run.stages:
            if ".ingest." in stage.name and stage.content not in seen:
                with suppress(OptrialError):
                    if (artifact := run.artifact(store, stage)).has("table"):
                        seen.add(stage.content)
                        yield Table.of(artifact.table("table"), stage.name)


def _new_people(history: History, ids: list[str]) -> list[ErasedPerson]:
    """Describe the people not yet erased, each with the values that their pseudonym keeps."""
    spec = history.spec
    if not history.entries:
        raise InputError(
            f"{spec.source} has assigned nobody yet, so it has no ledger to erase from."
        )
    wanted = pd.Series(ids, dtype="str")
    wanted = list(wanted[pseudonyms_of(wanted, history.contents.erased).isna()])
    enrolled = set(arms_in(rows_of(history.entries)).index)
    columns = _group_columns(spec)
    found: dict[str, dict[str, str]] = {}
    has_ids = False
    for table in _tables(history) if wanted else ():
        if not (column := table.lookup(_id_column(spec))):
            continue
        names = as_text(table.frame[column])
        has_ids |= names.isin(enrolled).any()
        rows = table.frame[names.isin(wanted)]
        for name in names[rows.index]:
            found.setdefault(name, {})
        for asked in filter(table.lookup, columns):
            values = as_text(rows[table.lookup(asked)]).dropna()
            for name, value in zip(names[values.index], values, strict=True):
                found[name].setdefault(asked, value)
        if has_ids and all(name in found and found[name].keys() == set(columns) for name in wanted):
            break
    if wanted and not has_ids and not spec.data["assign"].get("id"):
        raise InputError(
            "The units go by their row numbers, which change when a row is deleted, so nobody can"
            " be known again once they are erased. Add a column `id` with the numbers in"
            " assignment.csv, and run the spec; then erase them."
        )
    if unknown := [name for name in wanted if name not in found and name not in enrolled]:
        raise InputError(
            f"No table of {spec.name} has {listing(map(repr, unknown))}, so nobody was erased. Its"
            f" ids look like {listing(map(repr, sorted(enrolled)[:3]))}."
        )
    first = history.entries[0].run
    # The salt depends only on the first entry, so every copy of a ledger gives the same pseudonyms.
    salt = mark_of(first.id, first.started)[:32]
    people = [
        ErasedPerson(salt=salt, mark=mark_of(salt, n), loose_mark=mark_of(salt, loose_form(n)))
        for n in wanted
    ]
    return [
        replace(
            person,
            kept={k: person.pseudonym if v == name else v for k, v in found.get(name, {}).items()},
        )
        for person, name in zip(people, wanted, strict=True)
    ]


def _commit(ledger: Ledger, people: list[ErasedPerson], warn: Warn) -> None:
    contents = ledger.read()
    current = {entry.run.id for entry in contents.current}
    amended = [
        _without_people(entry, people, entry.run.id in current) for entry in contents.entries
    ]
    with writing(ledger.folder):
        write_table(ledger, contents, warn)  # which keeps any edits, before the table is replaced
        (ledger.folder / "ledger.csv").unlink()
    erasure = Erasure(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S}Z", people)
    pairs = zip(contents.entries, amended, strict=True)
    ledger.append(
        amended=[new for old, new in pairs if new != old], others=[erasure_record(erasure)]
    )


def _without_people(entry: Entry, people: list[ErasedPerson], current: bool) -> Entry:
    """Replace these people's ids by pseudonyms, and the entry's artifacts by its draws."""
    # For the assignment in force, missing draws must raise an error instead of being dropped.
    entry = with_draws_in_place_of_artifacts(with_wave(entry) if current else entry)
    rows = rewritten(entry.rows, lambda rows: rows.assign(id=pseudonymised(rows["id"], people)))
    return replace(entry, rows=rows)


def _clear_ledger(ledger: Ledger, store: Store, warn: Warn) -> Contents:
    """Remove every file that no record uses, and write the tables for people again."""
    with writing(ledger.folder):
        used = {*ledger.files(), *ledger.batches()}
        for path in [*(ledger.folder / "entries").iterdir(), *ledger.folder.glob(".*.tmp")]:
            if path not in used:
                path.unlink()
        if (ledger.folder / "draws").is_dir():
            shutil.rmtree(ledger.folder / "draws")
    contents = bring_up_to_date(ledger, store, warn, keep_copy=True)
    with writing(store.root):
        remove_copies(store, contents.digests[0], keep=copy_in(store, ledger).folder)
    return contents


def _redaction(spec: Spec, contents: Contents, runs: list[Run]) -> Redaction:
    specs = [spec.data, *(run.spec for run in runs)]
    named = [(data.get(part) or {}).get("id") for data in specs for part in ("assign", "variance")]
    id_columns = list(dict.fromkeys([*map(str, filter(None, named)), "id"]))
    enrolled = set(arms_in(rows_of(contents.entries)).index)
    return Redaction(
        people=contents.erased,
        enrolled=enrolled,
        id_columns=id_columns,
        group_columns=_group_columns(spec),
    )


def _is_of(folder: Path, names: set[str]) -> bool:
    """Whether it holds this study's results. One without result.json was left unfinished."""
    try:
        name = json.loads((folder / "result.json").read_bytes())["name"]
    except (OSError, ValueError, KeyError, TypeError):
        return True
    return name in names or is_combination_of(name, names)


def _erased_lines(ids: Sequence[str], contents: Contents) -> list[str]:
    pseudonyms = pseudonyms_of(pd.Series(ids, dtype="str"), contents.erased)
    enrolled = set(arms_in(rows_of(contents.entries)).index)
    return [
        f"Erased {name}. The pseudonym {pseudonym} keeps only their arm, wave, stratum, cluster and"
        " draws, and counts as a missing outcome."
        if pseudonym in enrolled
        else f"Erased {name}, who has no arm in this ledger."
        for name, pseudonym in zip(ids, pseudonyms, strict=True)
    ]


def _place_of(source: TableFile) -> str:
    place = source.path or "the tables of a query"
    return f"{place} on {source.connection}" if source.connection else place


def _published_places(spec: Spec) -> list[str]:
    """A design that chose the units is not run again, so nothing replaces what it published."""
    study = spec.study
    tables = study.publish.tables if study.publish else {}
    chose_units = study.assign and not study.assign.units
    final = [v for k, v in tables.items() if chose_units and PART_OF_RESULT[k] == "design"]
    places = {
        "what `publish` wrote, until the next run": [v for v in tables.values() if v not in final],
        "what `publish` wrote from `design`": final,
    }
    return [f"{words}: {listing(targets, 12)}" for words, targets in places.items() if targets]


def _unreached_lines(
    spec: Spec, ids: Sequence[str], left: list[Path], sharing: set[str]
) -> list[str]:
    variance = spec.study.variance
    sources = _sources(spec)
    network = variance.network if variance else None
    text = json.dumps(spec.data)
    places = [
        "your own tables, whose rows for them are ignored from now on:"
        f" {listing(map(_place_of, sources), 12)}",
        *_published_places(spec),
        *([f"files that you edited or added: {listing(left, 12)}"] if left else []),
        *(
            [f"other studies that read the same tables: {listing(sorted(sharing))}"]
            if sharing
            else []
        ),
        *(
            ["the spec, which names them, and its copies in the records of earlier runs"]
            if any(f"'{name}'" in text for name in ids)
            else []
        ),
        *(
            [f"{_place_of(network)}, where their edges must stay: replace each id by its pseudonym"]
            if network
            else []
        ),
        "backups and other copies of the study, other stores, any Prefect server other than this"
        " store's, and tables that you published or wrote elsewhere with `optrial show --out`",
    ]
    return ["Not reached, so erase them there yourself:", *(f"- {place}" for place in places)]
