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
    session: Session
    folder: Path
    """The spec's."""
    root: Path | None
    """The served folder, outside which nothing is read."""
    without: dict[str, Suppression] = field(default_factory=dict)
    """The erased people that each stage's table is read without, by the stage's name."""

    def read(
        self,
        stage: FileStage,
        source: TableFile | None,
        roles: dict[str, str],
        awaited: list[str] | None = None,
    ) -> None:
        if source is not None:
            path = confined(self.folder / source.path, self.root)
            raw = read_file(path, limits.FILE_BYTES)
            stage(
                self.session,
                file=raw,
                name=path.name,
                reading=source.reading,
                roles=roles,
                awaited=awaited,
                without=self.without[stage.name].encoded() if stage.name in self.without else None,
            )

    def digest(self, source: TableFile | None) -> dict[str, str] | None:
        """As a stage's manifest has it. None if there is no such file."""
        with suppress(InputError):
            if source is not None:
                raw = read_file(confined(self.folder / source.path, self.root), limits.FILE_BYTES)
                return {"sha256": hashlib.sha256(raw).hexdigest()}
        return None
