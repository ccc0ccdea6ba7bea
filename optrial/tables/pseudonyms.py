"""Recognising an erased person's id without storing it.

The ledger keeps a salted digest of the id. Whoever has the ledger can test a guess against it, as
with any suppression list, but cannot read the id from it.
"""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

PREFIX = "erased-"


@dataclass(frozen=True)
class ErasedPerson:
    """An erased person, known only by salted hashes of their id."""

    salt: str
    mark: str
    """The digest of the id."""
    loose_mark: str
    """The digest of the id's `loose_form`, which survives rewriting by a spreadsheet."""
    kept: dict[str, str] = field(default_factory=dict)
    """Their values in the columns that the randomization needs, such as a stratum or a cluster."""

    @property
    def pseudonym(self) -> str:
        """The name that replaces their id."""
        return f"{PREFIX}{self.mark[:12]}"


def is_pseudonym(name: str) -> bool:
    """Whether an id has the form of an erased person's pseudonym."""
    return bool(re.fullmatch(f"{PREFIX}[0-9a-f]{{12}}", name))


def mark_of(salt: str, name: str) -> str:
    """Return the salted SHA-256 hash of an id."""
    return hashlib.sha256(f"{salt} {name}".encode(errors="replace")).hexdigest()


def pseudonyms_of(
    ids: "pd.Series", people: Sequence[ErasedPerson], loosely: Callable[[str], str] | None = None
) -> "pd.Series":
    """Return the pseudonym for each erased person's id, and a missing value for other ids.

    With `loosely`, ids are compared after that function has been applied to them.
    """
    from optrial.tables.table import as_text, tidy

    texts = as_text(ids)
    known = {} if loosely else {person.pseudonym: person.pseudonym for person in people}
    by_mark = {(p.loose_mark if loosely else p.mark): p.pseudonym for p in people}
    for salt in {person.salt for person in people}:
        for text in texts.dropna().unique():
            name = tidy(text)
            if found := by_mark.get(mark_of(salt, loosely(name) if loosely else name)):
                known[text] = found
    return texts.map(known).astype("str")


def pseudonymised(ids: "pd.Series", people: Sequence[ErasedPerson]) -> "pd.Series":
    """Replace erased people's ids by their pseudonyms. If there are none, the type is kept."""
    from optrial.tables.table import as_typed

    names = pseudonyms_of(ids, people)
    return names.fillna(as_typed(ids)).rename(ids.name) if names.notna().any() else ids
