"""Keeping a ledger's readable tables and its copies of artifacts in step with its records.

Every step here can be repeated, so the next run finishes whatever a crash left undone.
"""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from optrial.errors import OptrialError, Warn
from optrial.ledger.entries import Contents, Entry, rows_of, short_digest
from optrial.ledger.records import Ledger
from optrial.store.store import Store, write_bytes, writing
from optrial.text import spare_name

COLUMNS = (
    *("id", "treated", "arm", "probability", "wave", "event"),
    *("assigned_at", "run", "randomization", "draw"),
)
HEADER = f"{','.join(COLUMNS)}\n".encode()


def draws_path(entry_run: str) -> str:
    """Return the path of a wave's draws, relative to the ledger's folder."""
    return f"draws/{entry_run}.parquet"


def copy_in(store: Store, ledger: Ledger) -> Ledger:
    """Return the store's copy of a ledger's records, which can check or replace the ledger."""
    place = ledger.folder.resolve()
    with suppress(ValueError):  # on Windows, another drive has no relative path
        place = Path(os.path.relpath(place, store.root))
    return Ledger(store.root / "ledgers" / short_digest(place.as_posix().encode()))


def bring_up_to_date(ledger: Ledger, store: Store, warn: Warn, keep_copy: bool = False) -> Contents:
    """Rewrite all that is derived from the records, and return the ledger's contents.

    Call this under the ledger's lock. With `keep_copy`, the store's copy is left alone if it has
    anything that the ledger lacks.
    """
    contents = ledger.read()
    copy = copy_in(store, ledger)
    if not (keep_copy and _has_more(copy, contents)):
        copy.copy_records(ledger)
    with writing(ledger.folder):
        write_table(ledger, contents, warn)
        _write_draws(ledger, contents)
        _write_erasures(ledger, contents)
        _prune(ledger, contents)
    return contents


def _has_more(copy: Ledger, contents: Contents) -> bool:
    with suppress(OptrialError):
        return not all(contents.includes(record["digest"]) for _, record in copy.records())
    return False


def write_table(ledger: Ledger, contents: Contents, warn: Warn) -> None:
    """Write ledger.csv from the entries. An edited version is kept under another name."""
    path = ledger.folder / "ledger.csv"
    text = HEADER + rows_of(contents.entries)
    old = path.read_bytes() if path.exists() else b""
    if old == text:
        return
    if not text.startswith((old, old.replace(b"\r\n", b"\n"))):
        write_bytes(kept := spare_name(path, "edited"), old)
        warn(f"{path} was edited, which moves nobody. Your version is kept as {kept.name}.")
    write_bytes(path, text)


def is_behind_table(ledger: Ledger, contents: Contents) -> bool:
    """Whether records were lost: ledger.csv has further rows, whose file is still there."""
    path = ledger.folder / "ledger.csv"
    table = path.read_bytes().replace(b"\r\n", b"\n") if path.exists() else b""
    rows = table.partition(b"\n")[2]
    known = rows_of(contents.entries)
    extra = rows.removeprefix(known) if rows.startswith(known) else b""
    files = ledger.folder.glob("entries/*.csv") if extra else ()
    return any(extra.startswith(text) for file in files if (text := file.read_bytes()))


def _write_draws(ledger: Ledger, contents: Contents) -> None:
    for entry in contents.entries:
        name = draws_path(entry.run.id)
        if name.encode() in entry.rows and not (ledger.folder / name).exists():
            from optrial.ledger.waves import draws_file

            (ledger.folder / name).parent.mkdir(exist_ok=True)
            write_bytes(ledger.folder / name, draws_file(entry))


def _write_erasures(ledger: Ledger, contents: Contents) -> None:
    lines = [f"{one.pseudonym},{each.at}\n" for each in contents.erasures for one in each.people]
    text = "".join(["id,erased_at\n", *lines]).encode()
    path = ledger.folder / "erasures.csv"
    if lines and not (path.exists() and path.read_bytes() == text):
        write_bytes(path, text)


def keeps_artifacts(entry: Entry, contents: Contents) -> bool:
    """Whether an entry's artifacts stay in the ledger.

    A wave's artifacts cover the whole trial so far, so the next wave's replace them.
    """
    in_ledger_csv = b",artifacts/" in entry.rows
    return entry is contents.entries[-1] or not entry.keeps_earlier or in_ledger_csv


def _prune(ledger: Ledger, contents: Contents) -> None:
    kept = {
        ledger.store.folder(stage.key, stage.content)
        for entry in contents.entries
        if keeps_artifacts(entry, contents)
        for stage in entry.run.stages
    }
    for folder in [*ledger.folder.glob("artifacts/*/*"), *ledger.folder.glob("drafts/*")]:
        if folder not in kept and folder.is_dir():
            shutil.rmtree(folder)
    for folder in ledger.folder.glob("artifacts/*/"):
        if not any(folder.iterdir()):
            folder.rmdir()
    for lock in ledger.folder.glob("locks/*.lock"):
        if lock.stem != "ledger":
            lock.unlink()
