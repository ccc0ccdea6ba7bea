"""The instructions that tell a stage which erased people to leave out of a table."""

import json
from dataclasses import asdict, dataclass, field

from optrial.tables.pseudonyms import ErasedPerson


@dataclass(frozen=True)
class Suppression:
    """The erased people to leave out of a table, and how."""

    people: list[ErasedPerson]
    columns: list[str]
    """The columns that hold ids."""
    others: list[str] = field(default_factory=list)
    """Enrolled people whose ids only look like an erased one's."""
    stand_ins: dict[str, dict[str, str]] = field(default_factory=dict)
    """The pseudonyms that get a row, each with its values."""
    rename: bool = False
    """Whether their rows stay, under the pseudonym, as the edges of a network must."""
    only: list[str] | None = None
    """If given, the rows of all other ids are left out too."""

    def encoded(self) -> bytes:
        """Encode it as bytes, of which a stage's manifest stores only the hash."""
        return json.dumps(asdict(self)).encode()

    @classmethod
    def decoded(cls, content: bytes) -> "Suppression":
        """Rebuild what `encoded` wrote."""
        fields = json.loads(content)
        return cls(**fields | {"people": [ErasedPerson(**one) for one in fields["people"]]})
