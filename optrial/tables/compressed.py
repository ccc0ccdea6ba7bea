"""Compressed files, recognised by their first bytes."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

import pyarrow as pa

from optrial import limits
from optrial.errors import InputError, listing

_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_WORKBOOK_PARTS = ("[content_types].xml", "mimetype", "content.xml", "xl/workbook.xml")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_BLOCK_BYTES = 1 << 22


def decompressed(raw: bytes, source: str) -> tuple[bytes, str]:
    """Unpack gzip, bzip2, xz, Zstandard or a zip of one file. Anything else is left as it is.

    Also returns the name of what was inside, whose suffix tells an old Stata file.
    """
    try:
        for signature, opener in _OPENERS.items():
            if re.match(signature, raw):
                inside = re.sub(r"(?i)\.(gz|bz2|xz|zst)$", "", source)
                return _within_limit(opener(io.BytesIO(raw)), source), inside
        if raw.startswith(b"PK\x03\x04") and zipfile.is_zipfile(io.BytesIO(raw)):
            return _only_member(zipfile.ZipFile(io.BytesIO(raw)), source) or (raw, source)
    except _DAMAGE as error:
        raise InputError(
            f"{source} cannot be unpacked ({error}). It may be damaged, or still being written."
        ) from None
    return raw, source


def _only_member(archive: zipfile.ZipFile, source: str) -> tuple[bytes, str] | None:
    """The content and name of a zip's one file, or None if the zip is a workbook."""
    if any(name.lower() in _WORKBOOK_PARTS for name in archive.namelist()):
        return None
    names = [
        member.filename
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    if len(names) != 1:
        raise InputError(
            f"{source} must hold one file, but has {listing(names) or 'none'}. Unpack it, and name"
            " the file, or a pattern such as sites/*.csv."
        )
    return _within_limit(archive.open(names[0]), source), names[0]


def _within_limit(stream: Any, source: str) -> bytes:
    content = io.BytesIO()
    while block := stream.read(_BLOCK_BYTES):
        content.write(block)
        what = f"bytes in {source} once unpacked"
        limits.require_within(content.tell(), limits.FILE_BYTES, what, "Keep only what is needed.")
    return content.getvalue()
