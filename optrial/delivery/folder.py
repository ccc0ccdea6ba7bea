"""Replacing the files in a results folder without losing anything that somebody typed."""

import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from optrial.errors import InputError
from optrial.store.artifact import file_digest
from optrial.store.store import write_json
from optrial.text import spare_name

OWNED = ".optrial-files"
"""The hidden file that lists what optrial wrote in a folder, with each file's possible hashes."""

PAGES = ("report.html", "result.json")

Owned = dict[str, list[str]]


def owned_files(out: Path) -> Owned:
    """Read the folder's list of the files that optrial wrote, with their hashes.

    The first release listed only the names, so its files have no hashes.
    """
    try:
        listed = json.loads((out / OWNED).read_bytes())
        names = [name for name in listed if name and name == Path(name).name != ".."]
        return {name: listed[name] if isinstance(listed, dict) else [] for name in names}
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        return {}


def edited_files(out: Path, owned: Owned) -> list[str]:
    """List the files whose content is not what optrial wrote."""
    files = [name for name in owned if (out / name).is_file()]
    return sorted(name for name in files if file_digest(out / name) not in owned[name])


@dataclass
class Replacement:
    """What to do with each edited file, decided before the new report is written."""

    out: Path
    owned: Owned
    stay: set[str] = field(default_factory=set)
    """Edited files that keep their names."""
    aside: dict[str, str] = field(default_factory=dict)
    """Edited files that make way, with their new names."""
    instead: dict[str, str] = field(default_factory=dict)
    """New files that take another name, because an edited one stays."""
    unread: list[str] = field(default_factory=list)
    """Edited files that the run did not read."""

    def plan(self, draft: Path, folders: Collection[str], inputs: Collection[str]) -> Iterator[str]:
        """Decide what happens to each edited file, and yield a warning about it.

        `draft` has the new files except the PAGES, `folders` are the subfolders that stay, and
        `inputs` are the hashes of the files that the run read.
        """
        for name in edited_files(self.out, self.owned):
            path = self.out / name
            new = draft / name
            digest = file_digest(new) if new.exists() else None
            if digest == file_digest(path):
                continue
            if file_digest(path) not in inputs:
                self.unread.append(name)
            # A run sheet is meant to be filled in, but an edited assignment must not look official.
            unchanged = digest in self.owned[name] and path.stem != "assignment"
            if name in PAGES or (digest and not unchanged and file_digest(path) not in inputs):
                self.aside[name] = spare_name(path, "edited").name
                yield f"{path} was edited. Your version is kept as {self.aside[name]}."
                continue
            self.stay.add(name)
            if digest and digest not in self.owned[name]:
                other = f"{path.stem}.new{path.suffix}"
                taken = (self.out / other).exists() and other not in self._untouched()
                self.instead[name] = spare_name(path, "new").name if taken else other
                yield f"{path} was edited and is an input. The new one is {self.instead[name]}."
            else:
                yield f"{path} was edited, and is kept as {name}."

        for folder in [name for name in self.owned if name not in folders]:
            for name in edited_files(self.out / folder, owned_files(self.out / folder)):
                yield f"{self.out / folder / name} was edited, and is kept as {name}."

    def _untouched(self) -> set[str]:
        return self.owned.keys() - set(edited_files(self.out, self.owned))

    def carry_out(self, draft: Path, folders: Collection[str]) -> None:
        """Move the files from `draft` into the results folder, as planned.

        If this is interrupted at any point, the next run can finish it.
        """
        out = self.out
        owned = self.owned
        for name in self.stay:
            if name in self.instead:
                (draft / name).rename(draft / self.instead[name])
        delivered = {path.name: [file_digest(path)] for path in draft.iterdir()}
        if foreign := [name for name in delivered.keys() - owned.keys() if (out / name).exists()]:
            raise InputError(
                f"{out / min(foreign)} was not written by optrial, and would be replaced. Move"
                " it, or choose another `--out`. The work so far is cached."
            )
        after: Owned = {name: [] for name in folders}
        after |= {name: owned[name] for name in self.stay}
        after |= delivered
        during = {name: owned.get(name, []) + after.get(name, []) for name in owned | after}
        write_json(out / OWNED, during)
        for name, other in self.aside.items():
            (out / name).rename(out / other)
        # result.json is removed first and written last, so its absence marks an unfinished folder.
        (out / "result.json").unlink(missing_ok=True)
        for name in owned.keys() - after.keys() - self.stay:
            _remove(out / name)
        for name in sorted(delivered.keys() - self.stay, key=lambda name: name == "result.json"):
            (draft / name).replace(out / name)
        write_json(out / OWNED, after)


def _remove(path: Path) -> None:
    """Remove a file, or the unedited files that optrial wrote in a sweep's subfolder."""
    if path.is_symlink() or not path.is_dir():
        path.unlink(missing_ok=True)
        return
    owned = owned_files(path)
    for name in owned.keys() - set(edited_files(path, owned)):
        _remove(path / name)
    if not any(other.name != OWNED for other in path.iterdir()):
        (path / OWNED).unlink(missing_ok=True)
        path.rmdir()
