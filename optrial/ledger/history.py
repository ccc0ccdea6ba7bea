"""What a study has delivered so far, and the record of what this run delivers."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from optrial.errors import InputError, LostUnitsError
from optrial.ledger.book import Entry, Ledger, entry_of
from optrial.ledger.rereading import correction_since
from optrial.store.artifact import Artifact
from optrial.store.runs import Run, real_assignments
from optrial.store.store import Store
from optrial.study.load import Spec
from optrial.text import confined, slug

if TYPE_CHECKING:
    import pandas as pd

Warn = Callable[[str], None]

_DECISIVE = ("assign.ingest", "assign.solve.draws")


@dataclass
class History:
    spec: Spec
    store: Store
    ledger: Ledger
    entries: list[Entry]
    """Oldest first. Without a ledger they come from the store's runs of this name."""
    recorded: bool
    """Whether the ledger has them."""
    reassign: bool = False
    writable: bool = True

    @classmethod
    def read(cls, spec: Spec, store: Store, root: Path | None, reassign: bool = False) -> "History":
        from optrial.ledger.from_store import stored_entries

        ledger = _ledger_of(spec, root)
        entries, runs = ledger.entries(), real_assignments(store, spec.study_name)
        own = [
            run for run in runs if run.ledger and place_of(store, run) == ledger.folder.resolve()
        ]
        if entries and not reassign:
            _require_latest(ledger, entries, own)
        # Another spec of this name may use the same store, and have a ledger of its own.
        others = any(
            (place_of(store, run) / "entries").is_dir()
            for run in runs
            if run.ledger and run not in own
        )
        found = entries or ([] if others and spec.file else stored_entries(store, spec.study_name))
        return cls(spec, store, ledger, found, bool(entries), reassign)

    @property
    def current(self) -> list[Entry]:
        """The entries that nothing has replaced."""
        starts = [place for place, entry in enumerate(self.entries) if entry.starts]
        return self.entries[max(starts, default=0) :]

    @property
    def binding(self) -> list[Entry]:
        """Those whose units may not move in this run."""
        keeps = self.spec.study.assign and self.spec.study.assign.keep_earlier
        return self.current if keeps and not self.reassign else []

    def record(self, run: Run, made: dict[str, Artifact], warn: Warn) -> dict[str, Any]:
        """Enter this run's assignment, unless it is a what-if. Returns the result's `ledger`."""
        from optrial.ledger.rows import HEADER, arms_in, arms_of

        arms, before = arms_of(made["assign.test"]), arms_in(rows_of(self.current))
        new = arms.index.difference(before.index)
        moved = _moves(arms, before)
        if moved or len(arms) - len(new) < len(before):
            self._refuse_rereading(made)
        self._announce_moves(moved, len(arms) - len(new), len(before), warn)
        same = not moved and not len(new) and len(arms) == len(before)
        entry = self._entry(run, made, new if self.binding else arms.index, same)
        writes = self.writable and not self.spec.what_if
        if self.spec.what_if and self.binding and len(new):
            warn(
                f"This run is a what-if, so the arms of its {len(new):,} new units are not in the"
                " ledger and may change. Do not act on them."
            )
        if writes:
            if adding := ([] if self.recorded else self.entries) + ([entry] if entry else []):
                self.ledger.append(adding)
            self.ledger.write_table(
                HEADER, entries := self.entries + ([entry] if entry else []), warn
            )
            with suppress(ValueError):  # on Windows, another drive has no relative path
                run.ledger = os.path.relpath(self.ledger.folder.resolve(), self.store.root)
                run.entries = len(entries)
        elif entry and not self.spec.what_if:
            self._unwritable(warn)
        return {
            "folder": self.ledger.folder.name,
            "recorded": writes or entry is None,
            "new": len(new),
            "moved": moved,
            "note": self._note(entry, writes, len(new)),
        }

    @property
    def rolling(self) -> bool:
        """Whether people have been assigned under `keep_earlier`."""
        return any(entry.keeps_earlier for entry in self.current)

    def check_pin(self, pinned: Run, tested: Artifact, warn: Warn) -> None:
        """A pin enters nothing, so it must not deliver arms other than the ledger's."""
        from optrial.ledger.rows import arms_in, arms_of

        arms, before = arms_of(tested), arms_in(rows_of(self.current))
        moved, unknown = _moves(arms, before), len(arms.index.difference(before.index))
        if not self.recorded or not (moved or unknown):
            return
        fact = (
            f"`pin.assign`: run {pinned.id} is not what {self.ledger.folder.name} holds. It moves"
            f" {moved:,} units, and has {unknown:,} that the ledger lacks."
        )
        if self.rolling and not self.spec.what_if:
            raise InputError(f"{fact} Pin a run that is in the ledger, or remove the pin.")
        warn(fact)

    def rereading(self, made: dict[str, Artifact]) -> str | None:
        """Why a table is read otherwise than when the current assignment was made, if it is."""
        assign = self.spec.study.assign
        if not self.current or not assign:
            return None
        return correction_since(self.current[-1], made, assign.columns)

    @contextmanager
    def blaming_corrections(self, made: dict[str, Artifact]) -> Iterator[None]:
        """A rolling trial refuses to lose a unit, but would say that the user had removed it."""
        try:
            yield
        except LostUnitsError:
            self._refuse_rereading(made)
            raise

    def _refuse_rereading(self, made: dict[str, Artifact]) -> None:
        if self.reassign or self.spec.what_if or not (reason := self.rereading(made)):
            return
        run = self.current[-1].run.id
        raise InputError(
            f"{reason}, so this run would move or forget units that run {run} assigned. To keep"
            f" their arms, set `pin: {{assign: {run}}}`, or change `where` so that it picks them"
            " again. To assign afresh, run with `--reassign`."
        )

    def _announce_moves(self, moved: int, shared: int, known: int, warn: Warn) -> None:
        if shared < known and self.rolling and not (self.spec.what_if or self.reassign):
            raise InputError(
                f"Without `keep_earlier` this run would forget {known - shared:,} units of"
                f" {self.ledger.folder.name}. Put `keep_earlier: true` back, use another `name`, or"
                " run with `--reassign`."
            )
        if not shared or self.binding or not (moved or self.reassign):
            return
        fact = f"{moved:,} of the {shared:,} units that run {self.current[-1].run.id} had assigned"
        if self.spec.what_if:
            warn(
                f"This run is a what-if. It would move {fact}. The ledger stays as it is: do not"
                " act on this run's assignment.csv."
            )
        elif self.rolling and not self.reassign:
            raise InputError(
                f"Without `keep_earlier` this run would move {fact}. Put `keep_earlier: true` back,"
                " or run with `--reassign`."
            )
        else:
            warn(f"This is a new assignment: it moves {fact}. The ledger keeps the old one too.")

    def _entry(
        self, run: Run, made: dict[str, Artifact], ids: "pd.Index", same_arms: bool
    ) -> Entry | None:
        from optrial.ledger.rows import new_rows

        if not len(ids):
            return None
        entry = entry_of(run, self.store, self.spec.file)
        if self.current and not self.binding and not self.reassign:
            last = self.current[-1]
            if same_arms and (
                self.rolling or all(last.content(s) == entry.content(s) for s in _DECISIVE)
            ):
                return None
        event = "wave" if self.binding else "reassigned" if self.current else "first"
        drawn, wave = made.get("assign.solve.draws"), len(self.binding) + 1
        rows = new_rows(run, made["assign.test"], drawn, ids, wave, event)
        return replace(entry, starts=not self.binding, rows=rows)

    def _unwritable(self, warn: Warn) -> None:
        fact = f"The ledger {self.ledger.folder} cannot be written"
        if self.recorded:
            raise InputError(f"{fact}, so nobody can be assigned. Check its permissions.")
        warn(f"{fact}, so only the store remembers this assignment. Keep the store.")

    def _note(self, entry: Entry | None, writes: bool, new: int) -> str:
        name, keeps = self.ledger.folder.name, self.spec.data["assign"].get("keep_earlier")
        opening = "No earlier assignment was found. " if keeps and not self.current else ""
        if entry is None:
            return f"It was delivered before, last by run {self.current[-1].run.id}."
        if not writes:
            return f"{opening}It is not entered in {name}{', as a what-if' * self.spec.what_if}."
        if self.binding:
            return f"Wave {len(self.binding) + 1}, of {new:,}, is entered in {name}; nobody moved."
        return f"{opening}It is entered in {name}."


def _moves(arms: "pd.Series", before: "pd.Series") -> int:
    shared = arms.index.intersection(before.index)
    return int((arms[shared] != before[shared]).sum())


def place_of(store: Store, run: Run) -> Path:
    return (store.root / (run.ledger or "")).resolve()


def _require_latest(ledger: Ledger, entries: list[Entry], runs: list[Run]) -> None:
    """An old backup would assign the latest waves again."""
    ahead = bool(runs) and runs[-1].entries > len(entries)
    if ahead or ledger.is_behind_table(entries):
        witness = f"run {runs[-1].id}" if ahead else "its own ledger.csv"
        raise InputError(
            f"The ledger {ledger.folder} has lost entries that {witness} shows it had. Restore a"
            " newer copy, or move it aside so that it is made again from the store."
        )


def rows_of(entries: list[Entry]) -> bytes:
    return b"".join(entry.rows for entry in entries)


def _ledger_of(spec: Spec, root: Path | None) -> Ledger:
    ledger = Ledger.beside(spec.folder, spec.study_name)
    confined(ledger.folder, root)
    return ledger


@contextmanager
def opened_history(
    spec: Spec, store: Store, root: Path | None, reassign: bool
) -> Iterator[History | None]:
    """None if the run assigns nobody. Two runs that may write take turns, whatever their stores."""
    if not spec.study.assign or spec.study.pin.assign:
        if reassign:
            raise InputError("`--reassign` needs an `assign` section that is not pinned.")
        yield None
        return
    ledger = _ledger_of(spec, root)
    writable = os.access(ledger.folder if ledger.folder.exists() else spec.folder, os.W_OK)
    with ExitStack() as stack:
        if not spec.what_if:
            in_store = store.locked(f"name-{slug(spec.name)}")
            stack.enter_context(ledger.locked() if writable else in_store)
        try:
            yield replace(History.read(spec, store, root, reassign), writable=writable)
        except InputError:
            if not spec.what_if:
                ledger.discard_if_empty()
            raise
