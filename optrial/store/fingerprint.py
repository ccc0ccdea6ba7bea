"""A hash of the code that a stage can reach, read without importing it.

From the stage's function it follows every name to its definition, through imports of any form.
Comments, docstrings, layout and functions' annotations do not count. A module of a `core` package
counts whole once it is reached; of any other, only the definitions that are.
"""

import hashlib
import json
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from optrial.runtime.folders import cache_folder
from optrial.store import code_hashes
from optrial.store.code_hashes import EFFECTS, Definition, hash_definitions


@cache
def _path(module: str) -> Path | None:
    """Find a module's source file without running it."""
    parent, _, name = module.rpartition(".")
    if parent:
        package = _path(parent)
        if package is None or package.name != "__init__.py":
            return None
        options = (package.with_name(f"{name}.py"), package.with_name(name) / "__init__.py")
        found = next(filter(Path.is_file, options), None)
        if found or "." in parent or parent not in sys.modules:
            return found
    spec = find_spec(module)  # an editable install maps optrial.tasks to a folder elsewhere
    return Path(spec.origin) if spec and spec.origin else None


@cache
def _hash_cache() -> Path | None:
    """Return the folder that caches code hashes. Parsing would double the time of a cached run."""
    digest = hashlib.sha256(Path(code_hashes.__file__).read_bytes()).hexdigest()[:16]
    return cache_folder(f"code-hashes-{sys.implementation.cache_tag}-{digest}")


@cache
def _definitions(module: str) -> dict[str, Definition]:
    path = _path(module)
    assert path is not None, module
    source = path.read_bytes()
    folder = _hash_cache()
    kept = folder and folder / hashlib.sha256(module.encode() + source).hexdigest()[:32]
    with suppress(OSError, ValueError, TypeError):
        if kept:
            return {name: Definition(*row) for name, row in json.loads(kept.read_bytes()).items()}
    found = hash_definitions(source, module, is_package=path.name == "__init__.py")
    with suppress(OSError):
        if kept:
            (draft := kept.with_suffix(f".{os.getpid()}")).write_text(json.dumps(found))
            draft.replace(kept)
    return found


@cache
def _split(dotted: str) -> tuple[str, tuple[str, ...]]:
    """Split a dotted name into its module and the rest."""
    module, *rest = dotted.split(".")
    while rest and _path(f"{module}.{rest[0]}"):
        module = f"{module}.{rest.pop(0)}"
    return module, tuple(rest)


@cache
def fingerprint(*roots: str) -> str:
    """Hash the definitions with these dotted names, and all that they use in their packages."""
    packages = {root.partition(".")[0] for root in roots}
    digests: dict[str, str] = {}
    waiting = list(roots)
    seen = set()
    while waiting:
        dotted = waiting.pop()
        if dotted in seen or dotted.partition(".")[0] not in packages:
            continue
        seen.add(dotted)
        module, rest = _split(dotted)
        defined = _definitions(module)
        if rest and rest[0] not in defined:
            waiting += [".".join([origin, *rest]) for origin in defined[EFFECTS].starred]
        elif rest and (origin := defined[rest[0]].origin):
            waiting.append(".".join([origin, *rest[1:]]))
        whole = not rest or "core" in module.split(".")
        for name in defined if whole else {EFFECTS, rest[0]} & defined.keys():
            if f"{module}:{name}" not in digests:
                digests[f"{module}:{name}"] = _with_files(module, name)
                waiting += defined[name].uses
    return hashlib.sha256(json.dumps(digests, sort_keys=True).encode()).hexdigest()[:20]


@cache
def _with_files(module: str, name: str) -> str:
    definition = _definitions(module)[name]
    path = _path(module)
    assert path is not None
    beside: Iterable[Path] = filter(Path.is_file, map(path.with_name, definition.files))
    texts = [file.read_bytes().replace(b"\r\n", b"\n") for file in beside]
    return definition.digest + "".join(hashlib.sha256(text).hexdigest() for text in texts)
