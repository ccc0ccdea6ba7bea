"""Reading the tables that a spec names, each through its own stage."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from optrial.connections.sources import Sources
from optrial.errors import InputError, UnreachableError, counted
from optrial.spec.base import TableFile
from optrial.store.artifact import Artifact
from optrial.store.runs import DELIVERED, all_runs, manifest_of
from optrial.tables.suppression import Suppression
from optrial.tasks.ingest import FileStage, load_table
from optrial.tasks.session import Session


@dataclass(frozen=True)
class Files:
    """Reads a spec's tables for one run."""

    session: Session
    sources: Sources
    without: dict[str, Suppression] = field(default_factory=dict)
    """The erased people to leave out of each stage's table, by the stage's name."""

    def read(self, stage: FileStage, source: TableFile | None, roles: dict[str, str]) -> None:
        """Run `stage` on the table `source`, if the spec names one.

        `roles` say how the columns are used.
        """
        if source is None:
            return
        artifact = stage(
            self.session,
            file=self.sources.content(source, roles),
            name=self.sources.name(source, stage.name.rpartition(".")[2]),
            reading=source.reading,
            roles=roles,
            without=self.without[stage.name].encoded() if stage.name in self.without else None,
        )
        if self.sources.changes_unseen(source):
            self._compare_with_last_run(stage.name, artifact)

    def digest(self, source: TableFile | None, roles: dict[str, str]) -> dict[str, str] | None:
        """Hash a table's bytes as a stage's manifest does. Returns None if it cannot be read."""
        with suppress(InputError, UnreachableError):
            if source is not None:
                return {"sha256": hashlib.sha256(self.sources.content(source, roles)).hexdigest()}
        return None

    def require_ids(
        self, stage: FileStage, source: TableFile | None, key: str, named: str | None
    ) -> None:
        """Refuse units that would go by their row numbers, if no file fixes the rows' order.

        `key` is the setting that names the id column, and `named` its value.
        """
        if source is None or named or not (source.query or self.sources.is_pattern(source)):
            return
        table = load_table(self.session.made[stage.name])
        column = table.lookup("id")
        if column is None or not table.frame[column].is_unique:
            raise InputError(
                f"Units from a query or a pattern need ids, since their rows have no fixed order."
                f" Set `{key}` to a column of {table.name} that names each unit."
            )

    def _compare_with_last_run(self, stage: str, artifact: Artifact) -> None:
        """Warn if a table has shrunk unseen, and refuse an empty one where there were rows."""
        store = self.session.store
        for run in reversed(all_runs(store)):
            record = next((record for record in run.stages if record.name == stage), None)
            is_real = run.status in DELIVERED and not run.result.get("what_if")
            if record and is_real and run.name == self.session.study:
                earlier = manifest_of(store, record)
                break
        else:
            return
        name = artifact.notes["name"]
        then, now = map(_row_count, (earlier, artifact.manifest))
        if then and not now:
            raise InputError(
                f"There are no rows in {name}, where run {run.id} read {then:,}. Its results stay."
                " To start again without them, change the study's `name`."
            )
        erased = [
            each.get("parameters", {}).get("without") for each in (earlier, artifact.manifest)
        ]
        if now < then and erased[0] == erased[1]:
            self.session.warn(
                f"There are {counted(now, 'row')} in {name}, where run {run.id} read {then:,}."
            )


def _row_count(manifest: dict[str, Any]) -> int:
    return int(manifest.get("notes", {}).get("reading", {}).get("rows", 0))
