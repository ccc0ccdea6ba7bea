"""A hash of the code behind a stage: its module, and all of optrial that it imports."""

import hashlib
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

_IMPORT = re.compile(rb"^\s*from (optrial[\w.]*) import (\w*)", re.MULTILINE)


@cache
def _source(module: str) -> bytes:
    spec = find_spec(module)
    assert spec is not None and spec.origin is not None, module
    path = Path(spec.origin)
    templates = sorted(path.parent.glob(f"{path.stem}*.html"))
    return b"".join(file.read_bytes() for file in (path, *templates)).replace(b"\r\n", b"\n")


@cache
def fingerprint(module: str) -> str:
    """Reads the sources without importing them, so that a cached run loads no solver."""
    seen, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in seen:
            seen.add(name)
            for origin, first in _IMPORT.findall(_source(name)):
                waiting.append((b"optrial." + first if origin == b"optrial" else origin).decode())
    return hashlib.sha256(b"".join(_source(name) for name in sorted(seen))).hexdigest()[:20]
