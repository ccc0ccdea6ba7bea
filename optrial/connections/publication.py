"""A place to publish to, and the record by which optrial later knows it for its own."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from optrial.errors import InputError


class OtherAssignmentError(InputError):
    """What is published came from another study, or from a ledger that this one lacks."""


class Written(NamedTuple):
    """The targets that a publication changed, and those of them that were dropped and remade."""

    changed: list[str]
    remade: list[str]


@dataclass(frozen=True)
class Publication:
    """Where one result goes, and whose it is."""

    target: str
    """The name of a table, or a path."""
    study: str
    ledger: str | None = None
    """For an assignment, the digest of the ledger that holds it."""
    ancestors: Collection[str] = ()
    """The digests of all earlier states of that ledger, and of copies that were joined to it."""
    key: str | None = None
    """The column that names the rows, if one does."""
    id_type: str | None = None
    """The SQL type that this column had in its query, so that the two can be joined."""

    def require_successor_of(self, study: str, ledger: str | None, place: str) -> None:
        """Refuse to replace what another study published, or a ledger that this one lacks.

        Otherwise an old backup, or a study that lost its ledger, would move people.
        """
        if ledger is not None and ledger in self.ancestors:
            return
        if study != self.study:
            raise OtherAssignmentError(
                f"{self.target} on {place} was published by the study {study!r}, so it is not"
                " replaced. Publish under another name."
            )
        if ledger is not None:
            raise OtherAssignmentError(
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
