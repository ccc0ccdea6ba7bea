"""Checking a ledger against the assignments that the store and the results folder hold.

An old backup, or the ledger of another copy of the study, would assign some people again.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from optrial.errors import InputError, OptrialError, listing
from optrial.ledger.entries import Contents, rows_of
from optrial.ledger.records import Ledger
from optrial.ledger.upkeep import copy_in, is_behind_table
from optrial.store.runs import Run
from optrial.store.store import Store

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Delivered:
    """The recorded assignment that a results folder holds."""

    folder: Path
    result: dict[str, Any]

    @classmethod
    def in_folder(cls, folder: Path) -> "Delivered | None":
        """Read a results folder. Returns None if it has no assignment, or only an unrecorded
        one."""
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            result = json.loads((folder / "result.json").read_bytes())
            facts = result["assign"].get("ledger") or {"recorded": not result.get("what_if")}
            if facts["recorded"] and (folder / "units.parquet").is_file():
                return cls(folder, result)
        return None

    @property
    def ledger(self) -> dict[str, Any]:
        """What result.json says about the ledger."""
        return dict(self.result["assign"].get("ledger") or {})

    def arms(self) -> "pd.Series":
        """Return each unit's arm, by id."""
        from optrial.ledger.rows import arms_by_id
        from optrial.store.parquet import read_frame

        return arms_by_id(read_frame(self.folder / "units.parquet"))


def require_store_agrees(
    ledger: Ledger, contents: Contents, store: Store, runs: list[Run], spec: str
) -> None:
    """Raise `InputError` if the store or ledger.csv shows entries that the ledger lacks.

    `runs` are those that used this ledger, and `spec` is the name of the spec's file.
    """
    advice = (
        f"Restore a newer copy, or run `optrial join {spec}`, which adds what it lacks from the"
        " store."
    )
    copy = copy_of(ledger, store)
    if copy.digests and not contents.includes(copy.digests[-1]):
        behind = contents.digests[-1] in copy.digests
        raise _refusal(ledger, behind, "the store", advice)
    if runs and lacks_run(contents, runs[-1], store):
        behind = runs[-1].entries > len(contents.entries)
        raise _refusal(ledger, behind, f"run {runs[-1].id}", advice)
    if is_behind_table(ledger, contents):
        raise _refusal(ledger, True, "its own ledger.csv", "Restore a newer copy.")


def require_erasures(ledger: Ledger, contents: Contents, store: Store, spec: str) -> None:
    """Raise `InputError` if the store knows of an erasure that the ledger lacks.

    This holds even with `--reassign`, since no run may read an erased person's data again.
    """
    known = {person.mark for person in contents.erased}
    if any(person.mark not in known for person in copy_of(ledger, store).erased):
        raise InputError(
            f"The ledger {ledger.folder} lacks an erasure that the store shows was made. Restore a"
            f" newer copy, or run `optrial join {spec}`."
        )


def require_results_agree(
    ledger: Ledger, contents: Contents, delivered: Delivered, spec: str
) -> None:
    """Raise `InputError` if a results folder has an assignment that the ledger lacks."""
    digest = delivered.ledger.get("digest")
    erased = delivered.ledger.get("erased")
    if digest and contents.includes(digest) and (contents.erasures or not erased):
        return
    lacking = list(_contradicted(delivered.arms(), contents))
    # With the same arms it may still lack an erasure, or a fresh start that is in force.
    if lacking or (digest and contents.includes(delivered.ledger["first"])):
        advice = (
            f"Restore a newer copy, or add another copy's waves with `optrial join {spec}"
            f" OTHER.ledger`. If no copy is left, `optrial join {spec} {delivered.folder}` keeps"
            " those units' arms, though not their draws. If the folder is another study's, choose"
            " another `--out`; to start afresh, run with `--reassign`."
        )
        raise _refusal(ledger, False, str(delivered.folder), advice, lacking)


def copy_of(ledger: Ledger, store: Store) -> Contents:
    """Read the store's copy of a ledger. A damaged one counts as empty, and is later replaced."""
    with suppress(OptrialError):
        return copy_in(store, ledger).read(store)
    return Contents()


def lacks_run(contents: Contents, run: Run, store: Store) -> bool:
    """Whether the ledger lacks something that it had when this run delivered."""
    if digest := dict(run.result["assign"].get("ledger") or {}).get("digest"):
        return not contents.includes(digest)
    # Earlier releases recorded no digest.
    return run.entries > len(contents.entries) or any(_contradicted(_arms_of(run, store), contents))


def _arms_of(run: Run, store: Store) -> "pd.Series | None":
    from optrial.ledger.rows import arms_of

    with suppress(OptrialError, StopIteration):  # its damage is for `verify` to report
        return arms_of(run.artifact(store, next(s for s in run.stages if s.name == "assign.test")))
    return None


def _contradicted(arms: "pd.Series | None", contents: Contents) -> Iterator[str]:
    """Yield the units whose arm in `arms` is in no entry of the ledger."""
    from optrial.ledger.rows import arms_in
    from optrial.tables.pseudonyms import pseudonymised

    if arms is not None:
        entered = set(arms_in(rows_of(contents.entries)).items())
        names = pseudonymised(arms.index.to_series(), contents.erased)
        yield from (pair[0] for pair in zip(names, arms, strict=True) if pair not in entered)


def _refusal(
    ledger: Ledger, behind: bool, evidence: str, advice: str, units: list[str] | None = None
) -> InputError:
    fact = f"has lost entries that {evidence} shows it had"
    if not behind:
        which = f" to units {listing(units)}" if units else ""
        fact = f"lacks what {evidence} shows was delivered{which}: it is old, or another copy's"
    return InputError(f"The ledger {ledger.folder} {fact}. Going on could move people. {advice}")
