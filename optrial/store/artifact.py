"""An artifact is the stored result of one stage: a folder of Parquet files and a manifest."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from optrial.stored_names import stored_class_name

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

    from optrial.numerics.linalg import Floats
    from optrial.store.parquet import Rows

MANIFEST = "manifest.json"


@dataclass
class Output:
    """What a stage returns.

    Later stages' keys depend on `facts`, `objects`, `matrices` and the `tables` whose names do
    not start with an underscore. They do not depend on `notes`.
    """

    facts: dict[str, Any] = field(default_factory=dict)
    objects: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, "pd.DataFrame | pa.Table"] = field(default_factory=dict)
    matrices: dict[str, "Rows"] = field(default_factory=dict)
    exports: list[str] = field(default_factory=list)
    """Files for the results folder. Each comes from the table or matrix of the same stem."""
    notes: dict[str, Any] = field(default_factory=dict)


def digest_of(value: object) -> str:
    """Return the SHA-256 hash of a JSON value, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def file_digest(path: Path) -> str:
    """Return the SHA-256 hash of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def content_of(manifest: dict[str, Any]) -> str:
    """Hash the parts of an artifact on which later stages depend. This names its folder."""
    files = {name: digest for name, digest in manifest["files"].items() if not name.startswith("_")}
    return digest_of([files, manifest["facts"], manifest["objects"], manifest["exports"]])[:20]


@dataclass(frozen=True)
class Artifact:
    """The stored result of one stage, in the folder `artifacts/KEY/CONTENT`."""

    path: Path
    manifest: dict[str, Any]
    part: str | None = None
    """For an artifact narrowed by `only`, the hash of the objects that remain."""

    @classmethod
    def intact(cls, path: Path) -> "Artifact | None":
        """Open the artifact in a folder. Returns None if it is missing or any hash is wrong."""
        try:
            manifest = json.loads((path / MANIFEST).read_bytes())
            files = all(
                file_digest(path / name) == digest for name, digest in manifest["files"].items()
            )
            sealed = manifest.pop("seal") == digest_of(manifest)
            return (
                cls(path, manifest)
                if files and sealed and content_of(manifest) == path.name
                else None
            )
        except (
            FileNotFoundError,
            NotADirectoryError,
            ValueError,
            KeyError,
            TypeError,
            AttributeError,
        ):
            return None

    @property
    def key(self) -> str:
        """The cache key: a hash of the stage's code, settings and inputs."""
        return self.path.parent.name

    @property
    def content(self) -> str:
        """The hash of the result."""
        return self.path.name

    def only(self, *objects: str) -> "Artifact":
        """Narrow to these objects, so that a stage given them stays cached when the rest
        changes."""
        if not self.manifest:
            return self
        names = [f"{name}.arrays.parquet" for name in objects]
        kept = {
            "objects": {name: self.manifest["objects"][name] for name in objects},
            "files": {
                name: digest for name, digest in self.manifest["files"].items() if name in names
            },
            "facts": {},
        }
        return Artifact(self.path, self.manifest | kept, digest_of(kept)[:20])

    @property
    def facts(self) -> dict[str, Any]:
        """The stage's small results, as JSON values."""
        return dict(self.manifest["facts"])

    @property
    def notes(self) -> dict[str, Any]:
        """Remarks on how the result was made, on which no later stage's key depends."""
        return dict(self.manifest["notes"])

    @cached_property
    def loaded(self) -> dict[str, Any]:
        """A cache for large objects that several stages of a run load. None may change them."""
        return {}

    def has(self, name: str) -> bool:
        """Whether it has a table or matrix of this name."""
        return f"{name}.parquet" in self.manifest["files"]

    def table(self, name: str) -> "pd.DataFrame":
        """Read a table as a data frame."""
        from optrial.store.parquet import read_frame

        return read_frame(self.path / f"{name}.parquet")

    def arrow(self, name: str) -> "pa.Table":
        """Read a table as an Arrow table."""
        import pyarrow.parquet

        return pyarrow.parquet.ParquetFile(self.path / f"{name}.parquet").read()

    def previews(self, rows: int) -> Iterator[tuple[str, int, "pa.Table"]]:
        """Yield each Parquet file's name, its number of rows, and up to `rows` of the first."""
        import pyarrow as pa
        import pyarrow.parquet

        for name in self.manifest["files"]:
            file = pyarrow.parquet.ParquetFile(self.path / name)
            first = pa.Table.from_batches(islice(file.iter_batches(rows), 1), file.schema_arrow)
            yield name, file.metadata.num_rows, first

    def matrix(self, name: str) -> "Floats":
        """Read a symmetric matrix."""
        from optrial.store.parquet import read_matrix

        return read_matrix(self.path / f"{name}.parquet")

    def load(self, name: str, *kinds: type) -> Any:
        """Read a stored object. Only the dataclasses in `kinds` may occur in it."""
        from optrial.store.codec import decode
        from optrial.store.parquet import read_arrays

        arrays = (
            read_arrays(self.path / f"{name}.arrays.parquet") if self.has(f"{name}.arrays") else {}
        )
        allowed = {stored_class_name(kind): kind for kind in kinds}
        return decode(self.manifest["objects"][name], arrays, allowed)


def write_output(output: Output, folder: Path) -> dict[str, Any]:
    """Write the files, and return the part of the manifest that describes them."""
    from optrial.store.codec import encode
    from optrial.store.parquet import write_arrays, write_frame, write_matrix

    objects = {}
    for name, value in output.objects.items():
        arrays: dict[str, Any] = {}
        objects[name] = encode(value, name, arrays)
        if arrays:
            write_arrays(arrays, folder / f"{name}.arrays.parquet")
    for name, frame in output.tables.items():
        write_frame(frame, folder / f"{name}.parquet")
    paths = [folder / f"{name}.parquet" for name in output.matrices]
    with ThreadPoolExecutor() as pool:
        large = any(len(matrix) > 1000 for matrix in output.matrices.values())
        list((pool.map if large else map)(write_matrix, output.matrices.values(), paths))
    files: Iterable[Path] = sorted(folder.iterdir())
    return {
        "files": {path.name: file_digest(path) for path in files},
        "facts": output.facts,
        "objects": objects,
        "exports": output.exports,
        "notes": output.notes,
    }
