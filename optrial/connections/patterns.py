"""Patterns of files, such as `sites/*.csv`."""

import glob
from pathlib import Path, PurePath

from optrial import limits
from optrial.errors import InputError
from optrial.text import confined


def is_pattern(path: str) -> bool:
    """Whether a path has a wildcard. A file of exactly that name would still come first."""
    return any(wildcard in path for wildcard in "*?[")


def is_meant(path: str, pattern: str) -> bool:
    """False for what is hidden, Excel's locks and Spark's markers, unless the pattern names it."""
    spelled = PurePath(pattern).parts
    others = [part for part in PurePath(path).parts if part not in spelled]
    return not any(part.startswith((".", "~$", "_SUCCESS", "_temporary")) for part in others)


def require_few_matches(count: int, size: int, pattern: str) -> None:
    """Refuse too many files, or too many bytes in all of them."""
    advice = "Keep only what is needed."
    limits.require_within(count, limits.PATTERN_FILES, f"files that match {pattern}", advice)
    limits.require_within(size, limits.FILE_BYTES, f"bytes in {pattern}", advice)


def local_matches(pattern: str, folder: Path, root: Path | None) -> dict[str, Path]:
    """Find the files that match below the spec's `folder`, by their relative paths, in order."""
    confined(folder / pattern, root)  # before listing, or a refusal would name files outside
    names = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207 - it may be absolute
    found = {
        PurePath(name).as_posix(): confined(folder / name, root)
        for name in names
        if is_meant(name, pattern) and not (folder / name).is_dir()
    }
    if not found:
        raise InputError(f"No file matches {pattern}. Paths in a spec are relative to the spec.")
    size = sum(path.stat().st_size for path in found.values() if path.exists())
    require_few_matches(len(found), size, pattern)
    return dict(sorted(found.items()))
