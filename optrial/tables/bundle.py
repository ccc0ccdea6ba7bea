"""The files that match a pattern, packed into one string of bytes, which a stage can hash."""

import json
from collections.abc import Mapping

_SIGNATURE = b"\x00optrial files\x00"


def pack(files: Mapping[str, bytes]) -> bytes:
    """Join the files' names and contents, in the order given."""
    index = json.dumps({name: len(content) for name, content in files.items()})
    return b"".join([_SIGNATURE, index.encode(), b"\n", *files.values()])


def unpack(raw: bytes) -> dict[str, bytes] | None:
    """Undo `pack`. Returns None for the bytes of an ordinary file."""
    if not raw.startswith(_SIGNATURE):
        return None
    start = raw.find(b"\n") + 1
    files = {}
    try:
        for name, size in json.loads(raw[len(_SIGNATURE) : start]).items():
            files[name] = raw[start : start + size]
            start += size
    except (ValueError, TypeError, AttributeError):  # a file that only starts like a bundle
        return None
    return files
