"""A study's earlier assignments as one run sees them, and recording that run's assignment."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from optrial.errors import InputError, LostUnitsError, Warn, counted
from optrial.ledger import consistency
from optrial.ledger.entries import Contents, Entry, entry_of, rows_of
from optrial.ledger.records import Ledger
from optrial.ledger.rereading import correction_since
from optrial.ledger.standing import why_it_stands
from optrial.ledger.upkeep import bring_up_to_date, copy_in, keeps_artifacts
from optrial.store.artifact import Artifact
from optrial.store.runs import Run, real_assignments
from optrial.store.store import Store
from optrial.study.load import Spec
from optrial.text import confined, slug

if TYPE_CHECKING:
    import pandas as pd


_DECISIVE = ("assign.ingest", "assign.solve.draws")


@dataclass
class History:
    """The assignments that a study has made so far, and the ledger to which this run adds."""

    spec: Spec
    store: Store
    ledger: Ledger
    contents: Contents
    """The ledger's contents. If it is missing, they come from the store's copy or its runs."""
    recorded: bool
    """Whether the contents came from the ledger itself."""
    reassign: bool = False
    writable: bool = True
    run: Run | None = None
    """The run that is under way."""

    @classmethod
    def unchecked(cls, spec: Spec, store: Store, root: Path | None = None) -> "History":
        """Read the history without checking it against the store or the results folder."""
        from optrial.ledger.from_store import stored_entries

        ledger = _ledger_of(spec, root)
        if (contents := ledger.read()).entries:
            return cls(spec, store, ledger, contents, recorded=True)
        if not (contents := consistency.copy_of(ledger, store)).entries:
            # Another spec of this name may use the same store, and have a ledger of its own.
            runs = [run for run in real_assignments(store, spec.study_name) if run.ledger]
            places = {place_of(store, run) for run in runs} - {ledger.folder.resolve()}
            if not (spec.file and any((place / "entries").is_dir() for place in places)):
                contents = Contents(stored_entries(store, spec.study_name))
        return cls(spec, store, ledger, contents, recorded=False)

    @classmethod
    def read(
        cls,
        spec: Spec,
        store: Store,
        root: Path | None,
        reassign: bool = False,
        out: Path | None = None,
    ) -> "History":
        """Read the history, and refuse a ledger that contradicts the store or the results in
        `out`."""
        history = replace(cls.unchecked(spec, store, root), reassign=reassign)
        ledger = history.ledger
        name = spec.file or "SPEC"
        consistency.require_erasures(ledger, history.contents, store, name)
        if reassign:
            return history
        if history.recorded:
            consistency.require_store_agrees(
                ledger, history.contents, store, history.ledger_runs, name
            )
        for delivered in history._deliveries(out):
            consistency.require_results_agree(ledger, history.contents, delivered, name)
        return history

    @property
    def ledger_runs(self) -> list[Run]:
        """The store's runs that delivered from this ledger, oldest first."""
        runs = real_assignments(self.store, self.spec.study_name)
        place = self.ledger.folder.resolve()
        return [run for run in runs if run.ledger and place_of(self.store, run) == place]

    def _deliveries(self, out: Path | None) -> Iterator[consistency.Delivered]:
        """Yield this study's assignments in `out` and in the usual results folder.

        A folder of the same name with another first entry may be another study's. It counts only
        if this run would replace it, and one of the two is a rolling trial or this one must stand.
        """
        usual = Path("results", slug(self.spec.study_name))
        for folder in dict.fromkeys([out or usual, usual]):
            found = consistency.Delivered.in_folder(folder)
            if found is None or found.result["name"] != self.spec.study_name:
                continue
            first = found.ledger.get("first")
            related = first is not None and self.contents.includes(first)
            rolling = self.spec.data.get("assign", {}).get("keep_earlier") or self.rolling
            guarded = rolling or found.ledger.get("rolling") or why_it_stands(self.spec)
            if related or (folder == out and guarded):
                yield found

    @property
    def entries(self) -> list[Entry]:
        """All entries, oldest first."""
        return self.contents.entries

    @property
    def current(self) -> list[Entry]:
        """The entries in force: the last full assignment, and the waves added since."""
        return self.contents.current

    @property
    def frozen(self) -> bool:
        """Whether an erasure removed the data from which the assignment could be recomputed."""
        if self.reassign or not self.current or not self.contents.erasures:
            return False
        return not self.current[0].run.stages

    @property
    def binding(self) -> list[Entry]:
        """The entries whose units must keep their arms in this run."""
        keeps = self.spec.study.assign and self.spec.study.assign.keep_earlier
        return self.current if (keeps and not self.reassign) or self.frozen else []

    @property
    def must_stand(self) -> bool:
        """Whether this run may only deliver the assignment in force, exactly as it is."""
        exempt = self.reassign or self.spec.what_if or self.binding
        return bool(self.current and not exempt and why_it_stands(self.spec))

    def refusal_to_reassign(self, change: str) -> InputError:
        """Word the refusal to replace an assignment that must stand. `change` is what happened."""
        return InputError(
            f"Since run {self.current[-1].run.id} {change}. This study is not assigned afresh"
            f" unasked, because {why_it_stands(self.spec)}. To keep everyone's arm and assign any"
            " arrivals, set `keep_earlier: true`. To assign everyone afresh, run with `--reassign`."
        )

    def restore(self) -> None:
        """Write the ledger again from the store, if it is lost. Call this under the lock."""
        if self.recorded or not self.entries:
            return
        if self.contents.digests:
            for entry in filter(lambda entry: entry.has_artifacts, self.entries):
                for stage in entry.run.stages if keeps_artifacts(entry, self.contents) else ():
                    self.ledger.store.take(entry.artifact(stage.name))
            self.ledger.restore_records(copy_in(self.store, self.ledger))
        else:
            self.ledger.append(list(map(_with_wave_if_rolling, self.entries)))

    def record(self, run: Run, made: dict[str, Artifact], warn: Warn) -> dict[str, Any]:
        """Add this run's assignment to the ledger, unless it is a what-if.

        Returns what result.json has under `assign.ledger`.
        """
        from optrial.ledger.rows import arms_in, arms_of

        arms = arms_of(made["assign.test"])
        before = arms_in(rows_of(self.current))
        new = arms.index.difference(before.index)
        moved = _moves(arms, before)
        if moved or len(arms) - len(new) < len(before):
            self._refuse_rereading(made)
        same = not moved and not len(new) and len(arms) == len(before)
        entry = self._entry(run, made, new if self.binding else arms.index, same)
        if entry and self.must_stand:
            raise self.refusal_to_reassign(
                f"the assignment would change, and move {counted(moved, 'unit')}"
            )
        self._announce_moves(moved, len(arms) - len(new), len(before), warn)
        writes = self.writable and not self.spec.what_if
        if self.spec.what_if and self.binding and len(new):
            warn(
                f"This run is a what-if, so the arms of its {len(new):,} new units are not in the"
                " ledger and may change. Do not act on them."
            )
        contents = self.contents
        if writes:
            self.restore()
            if entry:
                self._append(entry)
            contents = bring_up_to_date(self.ledger, self.store, warn)
            with suppress(ValueError):  # on Windows, another drive has no relative path
                run.ledger = os.path.relpath(self.ledger.folder.resolve(), self.store.root)
                run.entries = len(contents.entries)
        elif entry and not self.spec.what_if:
            self._unwritable(warn)
        return {
            "folder": self.ledger.folder.name,
            "recorded": writes or entry is None,
            "new": len(new),
            "moved": moved,
            "note": self._note(entry, writes, len(new)),
            "rolling": contents.current[-1].keeps_earlier if contents.entries else False,
            "first": next(iter(contents.digests), None),
            "digest": next(reversed(contents.digests), None),
            "erased": contents.erased_digest,
        }

    def upcoming(self, made: dict[str, Artifact]) -> list[Entry]:
        """Return the entry that this run's new units will get, or nothing if there are none."""
        from optrial.ledger.rows import arms_in, arms_of

        assert self.run is not None
        ids = arms_of(made["assign.test"]).index.difference(arms_in(rows_of(self.binding)).index)
        entry = self._entry(self.run, made, ids, same_arms=False)
        return [entry] if entry else []

    def _append(self, entry: Entry) -> None:
        """Append an entry with its draws, and add theirs to earlier waves that lack them."""
        from optrial.ledger.waves import with_wave

        earlier = [] if entry.starts else self.ledger.read().current
        amended = [new for old in earlier if (new := with_wave(old)) is not old]
        self.ledger.append([_with_wave_if_rolling(entry)], amended)

    @property
    def rolling(self) -> bool:
        """Whether people have been assigned under `keep_earlier`."""
        return any(entry.keeps_earlier for entry in self.current)

    def check_pin(self, pinned: Run, tested: Artifact, warn: Warn) -> None:
        """Refuse or warn of a pinned assignment that differs from the ledger's.

        A pinned run adds nothing to the ledger, so the difference would go unrecorded.
        """
        from optrial.ledger.rows import arms_in, arms_of

        arms = arms_of(tested)
        before = arms_in(rows_of(self.current))
        moved = _moves(arms, before)
        unknown = len(arms.index.difference(before.index))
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
        """Say which correction changes how a table of the current assignment is read, if any."""
        assign = self.spec.study.assign
        if not self.current or not assign:
            return None
        return correction_since(self.current[-1], made, assign.columns)

    @contextmanager
    def explaining_lost_units(self, made: dict[str, Artifact]) -> Iterator[None]:
        """Name the correction if units seem lost only because this release reads a table better."""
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
        drawn = made.get("assign.solve.draws")
        wave = len(self.binding) + 1
        rows = new_rows(run, made["assign.test"], drawn, ids, wave, event)
        return replace(entry, starts=not self.binding, rows=rows, branch=self.contents.branch)

    def _unwritable(self, warn: Warn) -> None:
        fact = f"The ledger {self.ledger.folder} cannot be written"
        if self.recorded:
            raise InputError(f"{fact}, so nobody can be assigned. Check its permissions.")
        warn(f"{fact}, so only the store remembers this assignment. Keep the store.")

    def _note(self, entry: Entry | None, writes: bool, new: int) -> str:
        name = self.ledger.folder.name
        keeps = self.spec.data["assign"].get("keep_earlier")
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
    """Return the folder of the ledger that has a run's assignment."""
    return (store.root / (run.ledger or "")).resolve()


def _with_wave_if_rolling(entry: Entry) -> Entry:
    from optrial.ledger.waves import with_wave

    return with_wave(entry) if entry.keeps_earlier else entry


def _ledger_of(spec: Spec, root: Path | None) -> Ledger:
    ledger = Ledger.beside(spec.folder, spec.study_name)
    confined(ledger.folder, root)
    return ledger


@contextmanager
def opened_history(
    spec: Spec, store: Store, root: Path | None, reassign: bool, out: Path | None = None
) -> Iterator[History | None]:
    """Yield the study's history, or None if the run assigns nobody.

    Unless the run is a what-if, the ledger is locked meanwhile, so runs take turns even if they use
    different stores.
    """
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
            yield replace(History.read(spec, store, root, reassign, out), writable=writable)
        except InputError:
            if not spec.what_if:
                ledger.discard_if_empty()
            raise
