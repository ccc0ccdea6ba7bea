"""The store's folder: finding artifacts, and adding them so that a crash damages nothing."""

import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from optrial.errors import InputError, OptrialError
from optrial.store.artifact import MANIFEST, Artifact, Output, content_of, digest_of, write_output

FORMAT = 1


@contextmanager
def writing(place: Path) -> Iterator[None]:
    """Turn a full or read-only disk into a clear error."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise OptrialError(
            f"Cannot write in {place}: {reason}. Nothing already there was harmed. Free some "
            "space (`optrial gc`), check the permissions, or choose another folder."
        ) from error


def write_json(path: Path, value: object) -> None:
    """Write a JSON file atomically."""
    write_bytes(path, json.dumps(value, indent=1, allow_nan=False).encode())


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file atomically: a crash leaves either the old content or the new."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@dataclass(frozen=True)
class Store:
    """The folder of cached stages (`artifacts/KEY/CONTENT/`) and run records (`runs/ID.json`).

    A key can have several contents: a refreshed stage does not replace what an earlier run used.
    """

    root: Path

    @classmethod
    def open(cls, root: Path, create: bool = True) -> "Store":
        """Open a store, creating its folders if `create`. One of a newer format is refused."""
        store = cls(root.resolve())
        marker = root / "format.json"
        if marker.is_file():
            try:
                newer = (found := json.loads(marker.read_bytes())["format"]) > FORMAT
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    f"{marker} is damaged. Restore it, or use another `--store`."
                ) from None
            if newer:
                raise InputError(
                    f"The store {root} has format {found}, but this optrial reads only up to format"
                    f" {FORMAT}. Upgrade optrial, or use another `--store`."
                )
        if create:
            with writing(root):
                for name in ("artifacts", "runs", "locks", "pins", "drafts"):
                    (root / name).mkdir(parents=True, exist_ok=True)
                if not marker.is_file():
                    write_json(marker, {"format": FORMAT})
        return store

    @contextmanager
    def locked(self, name: str) -> Iterator[None]:
        """Hold a named file lock, which the operating system releases if the process dies."""
        lock = FileLock(self.root / "locks" / f"{name}.lock")
        with writing(self.root):
            lock.acquire()
        try:
            yield
        finally:
            lock.release()

    def folder(self, key: str, content: str) -> Path:
        """Return the path of an artifact."""
        return self.root / "artifacts" / key / content

    def find(self, key: str, on_damage: Callable[[], None]) -> Artifact | None:
        """Look up the newest complete artifact under a key, and call `on_damage` if it is
        damaged."""
        pointer = self.root / "artifacts" / key / "current.json"
        try:
            found = Artifact.intact(self.folder(key, json.loads(pointer.read_bytes())["content"]))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (ValueError, KeyError, TypeError):
            found = None
        if found is None:
            on_damage()
        return found

    def take(self, artifact: Artifact) -> Artifact:
        """Copy another store's artifact into this one. It does not enter the cache for `find`."""
        folder = self.folder(artifact.key, artifact.content)
        if artifact.path == folder or Artifact.intact(folder):
            return Artifact(folder, artifact.manifest)
        with self.locked(artifact.key), writing(self.root):
            if not Artifact.intact(folder):
                draft = self.root / "drafts" / artifact.key
                for stale in (draft, folder):
                    shutil.rmtree(stale, ignore_errors=True)
                draft.mkdir(parents=True)
                for file in artifact.path.iterdir():
                    write_bytes(draft / file.name, file.read_bytes())
                folder.parent.mkdir(parents=True, exist_ok=True)
                draft.rename(folder)
        return Artifact(folder, artifact.manifest)

    def add(self, key: str, output: Output, header: dict[str, Any], complete: bool) -> Artifact:
        """Write a stage's output as an artifact. Call this under the key's lock.

        An incomplete one, from an interrupted stage, is stored but never returned by `find`.
        """
        draft = self.root / "drafts" / key
        with writing(self.root):
            try:
                shutil.rmtree(draft, ignore_errors=True)
                draft.mkdir()
                manifest = {"format": FORMAT, "key": key, **header, **write_output(output, draft)}
                manifest = json.loads(json.dumps(manifest | {"complete": complete}))
                write_json(draft / MANIFEST, manifest | {"seal": digest_of(manifest)})
                folder = self.folder(key, content_of(manifest))
                # The same content is there already, and a reader may be in it: leave it be.
                existing = Artifact.intact(folder)
                if existing is None or (complete and not existing.manifest["complete"]):
                    shutil.rmtree(folder, ignore_errors=True)
                    folder.parent.mkdir(exist_ok=True)
                    draft.rename(folder)
                if complete:
                    write_json(folder.parent / "current.json", {"content": folder.name})
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        return Artifact(folder, manifest)
