"""Reading text files in any encoding, and making users' text safe for paths and Markdown."""

import codecs
import hashlib
import itertools
import os
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from optrial import limits
from optrial.errors import InputError, suggestion

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950)]


class Decoded(NamedTuple):
    """A file's text and encoding, and whether that encoding had to be guessed."""

    text: str
    encoding: str
    guessed: bool


def require_file(path: Path, most: int) -> None:
    """Raise `InputError` unless `path` is a file of at most `most` bytes."""
    try:
        if not path.is_file():
            near = [other.name for other in path.parent.glob("*.*")][:1000]
            hint = suggestion(path.name, near) if near else ""
            hint = hint if hint.startswith("Did") else "Paths in a spec are relative to the spec."
            raise InputError(f"There is no file {path}. {hint}")
        limits.require_within(
            path.stat().st_size, most, f"bytes in {path.name}", "Keep only what is needed."
        )
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def read_file(path: Path, most: int) -> bytes:
    """Read a file of at most `most` bytes. Any failure raises `InputError`."""
    require_file(path, most)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def decode(raw: bytes, source: str, encoding: str | None = None) -> Decoded:
    """Decode a file by the given encoding, its byte-order mark, UTF-8 or a guessed code page.

    `source` names the file in messages.
    """
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not marked and raw[:2000].count(0) > len(raw[:2000]) / 8:
        marked = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    chosen = encoding or marked or "utf-8"
    try:
        return Decoded(raw.decode(chosen).removeprefix("\ufeff"), chosen, False)
    except (UnicodeError, LookupError, ValueError) as error:
        if encoding or marked:
            raise InputError(
                f"{source} cannot be read as {chosen} ({error}). Check `encoding`."
            ) from None
    _refuse_mixture(raw, source)
    page = _code_page(raw, source)
    return Decoded(raw.decode(page), page, True)


def _refuse_mixture(raw: bytes, source: str) -> None:
    """Refuse UTF-8 with a few stray bytes, since any one code page would garble the rest."""
    text = raw[:5_000_000].decode("utf-8", "replace")
    strays = text.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", text)) > 2 * strays:
        line = raw.decode("utf-8", "replace").partition("\ufffd")[0].count("\n") + 1
        raise InputError(
            f"{source} is UTF-8, but line {line} has a character in another encoding. Retype it."
        )


def _code_page(raw: bytes, source: str) -> str:
    """Guess a legacy code page. Text with only scattered accents is taken to be Western."""
    from charset_normalizer import from_bytes

    telling = b"\n".join([line for line in raw.splitlines() if not line.isascii()][:2000])
    western = telling.decode("cp1252", "replace")
    odd = re.search(r"[^\x00-\x7f]{4}|\ufffd|[A-Za-z][\xa1-\xac\xb1-\xb3\xb9-\xbf][a-z]", western)
    best = from_bytes(telling, cp_isolation=_CODE_PAGES).best() if odd else None
    for page in [best.encoding, "cp1252"] if best else ["cp1252"]:
        try:
            raw.decode(page)
        except UnicodeError:
            continue
        return page
    raise InputError(f"The encoding of {source} is unknown. Save it as UTF-8, or set `encoding`.")


def slug(name: str) -> str:
    """Turn a name into a safe file name. Different names give different results."""
    plain = re.sub(r"[^\w-]+", "-", unicodedata.normalize("NFC", name)).strip("-")[:50]
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:6]
    return plain if plain == name else f"{plain or 'study'}-{digest}"


def escape_markdown(text: str) -> str:
    """Escape Markdown with backslashes, which both of Prefect's UIs accept.

    An underscore inside a word is not markup, and stays as it is.
    """
    markup = r"[\\`*\[\]<>#|~&@]|:(?=//)|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(markup, r"\\\g<0>", " ".join(text.split()))


def confined(path: Path, folder: Path | None) -> Path:
    """Resolve a path and its links, and refuse it if it lies outside `folder`."""
    try:
        resolved = path.resolve()
    except (OSError, ValueError, RuntimeError):
        raise InputError(f"{str(path)!r} is not a usable path.") from None
    if folder is not None and not resolved.is_relative_to(folder.resolve()):
        raise InputError(
            f"{path.name} is outside the served folder, which is not allowed. Copy it in."
        )
    return resolved


def spare_name(path: Path, word: str) -> Path:
    """Return an unused path beside `path`, such as run_sheet.edited-2.csv."""
    names = (f"{path.stem}.{word}{f'-{k}' * (k > 1)}{path.suffix}" for k in itertools.count(1))
    return next(other for other in map(path.with_name, names) if not os.path.lexists(other))
