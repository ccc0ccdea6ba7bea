"""A table to publish, and the record by which optrial later knows it for its own."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from optrial.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Publication:
    """One result, and where it goes."""

    target: str
    """The name of a table, or a path."""
    rows: "pd.DataFrame"
    study: str
    ledger: str | None = None
    """For an assignment, the digest of the ledger that holds it."""
    ancestors: Collection[str] = ()
    """The digests of all earlier states of that ledger, and of copies that were joined to it."""
    id_types: dict[str, str] = field(default_factory=dict)
    """The SQL type that an id column had in its query, so that the tables can be joined."""

    def require_successor_of(self, study: str, ledger: str | None, place: str) -> None:
        """Refuse to replace what another study published, or a ledger that this one lacks.

        Otherwise an old backup, or a study that lost its ledger, would move people.
        """
        if ledger is not None and ledger in self.ancestors:
            return
        if study != self.study:
            raise InputError(
                f"{self.target} on {place} was published by the study {study!r}, so it is not"
                " replaced. Publish under another name."
            )
        if ledger is not None:
            raise InputError(
                f"{self.target} on {place} has an assignment that this ledger lacks, so it is not"
                " replaced: people may have acted on it. Restore the ledger that has it, or"
                " `optrial join` it. To publish over it all the same, delete it there."
            )

    def not_ours(self, place: str) -> InputError:
        """The refusal to replace something that optrial did not make."""
        return InputError(
            f"{self.target} on {place} was not made by optrial, or has been altered since, so it"
            " is not replaced. Publish under another name, or delete it there."
        )
