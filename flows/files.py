"""Reading the files that a spec names, each through its own stage."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from optrial import limits
from optrial.errors import InputError
from optrial.spec.base import TableFile
from optrial.tables.suppression import Suppression
from optrial.tasks.ingest import FileStage
from optrial.tasks.session import Session
from optrial.text import confined, read_file


@dataclass(frozen=True)
class Files:
    """Reads a spec's files for one run."""

    session: Session
    folder: Path
    """The spec's folder, to which its paths are relative."""
    root: Path | None
    """The served folder, outside which nothing is read."""
    without: dict[str, Suppression] = field(default_factory=dict)
    """The erased people to leave out of each stage's table, by the stage's name."""

    def read(self, stage: FileStage, source: TableFile | None, roles: dict[str, str]) -> None:
        """Run `stage` on the file `source`, if the spec names one.

        `roles` say how the columns are used.
        """
        if source is not None:
            stage(
                self.session,
                file=self.content(source),
                name=self.path(source).name,
                reading=source.reading,
                roles=roles,
                without=self.without[stage.name].encoded() if stage.name in self.without else None,
            )

    def path(self, source: TableFile) -> Path:
        """Resolve a file's path, and refuse one outside the served folder."""
        return confined(self.folder / source.path, self.root)

    def content(self, source: TableFile) -> bytes:
        """Read a file's bytes, and refuse one that is too large."""
        return read_file(self.path(source), limits.FILE_BYTES)

    def digest(self, source: TableFile | None) -> dict[str, str] | None:
        """Hash a file as a stage's manifest does. Returns None if it cannot be read."""
        with suppress(InputError):
            if source is not None:
                return {"sha256": hashlib.sha256(self.content(source)).hexdigest()}
        return None
