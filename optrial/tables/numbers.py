"""Numbers as people write them: decimal commas, thousands separators, currency, per cent."""

import string
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from optrial.numerics.linalg import Bools
from optrial.tables.cells import (
    Chunk,
    as_arrow,
    byte_lengths,
    chunks,
    commas_as_points,
    matching,
    may_contain,
    only,
    replaced,
    starting_with,
    surely_only,
)

_CURRENCY_WORDS = ["US\\$", "R\\$", "USD", "EUR", "GBP", "CHF", "JPY", "kr\\.?", "zł"]
_CURRENCY = "|".join(["[$€£¥₹₽₩₪₺¢]", *_CURRENCY_WORDS])


def _grammar(mark: str, separator: str) -> str:
    western = rf"[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+"
    indian = rf"[1-9][0-9]?(?:{separator}[0-9]{{2}})+{separator}[0-9]{{3}}"
    spaced = r"[1-9][0-9]{0,2}(?:[ '’][0-9]{3})+"
    whole = rf"(?:[0-9]+|{western}|{indian}|{spaced})"
    return rf"[-+]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]{{1,3}})?"


_GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}
_WORD_INITIALS = bytes(map(ord, set(string.ascii_letters) - {word[0] for word in _CURRENCY_WORDS}))
_NO_LETTERS = (string.digits + string.punctuation + " ").encode()
_NO_WORDS = rf"(?:[^A-DF-Za-df-z]|{_CURRENCY})*"
_MAYBE_NUMBER = rf"{_NO_WORDS}[0-9]{_NO_WORDS}"


def _plain_fits(chunk: Chunk) -> Bools:
    """For cells like 12, -12, 1.5 or -1,5, what the grammars say: a row for `.` and one for `,`.

    Any other cell gets False in both.
    """
    text = chunk.content.tobytes()
    if not any(sign in text for sign in b"-.,"):
        return np.tile(chunk.all_digits(), (2, 1))
    starts = chunk.offsets[:-1]
    lengths = np.diff(chunk.offsets)
    signed = (chunk.first_bytes() == ord("-")) & (lengths > 1)
    # With its sign and its mark overwritten by digits, a plain number has nothing but digits.
    content = chunk.content.copy()
    content[starts[signed]] = ord("0")
    mark = "," if b"," in text else "."
    place = np.asarray(pc.find_substring(chunk.array(), mark).fill_null(-1))
    marked = place > signed
    content[(starts + place)[marked]] = ord("0")
    fits = chunk._replace(content=content).all_digits()
    # To the other grammar, the mark can only divide thousands.
    grouped = fits & marked & (lengths - place == 4) & (place - signed <= 3)
    grouped[grouped] = chunk.content[starts[grouped] + signed[grouped]] != ord("0")
    other = (fits & ~marked) | grouped
    return np.array([fits, other] if mark == "." else [other, fits])


def _undecorated(cells: pd.Series) -> pd.Series:
    bare = cells.str.replace("[−–]", "-", regex=True).str.replace(r" ?%$", "", regex=True)
    bare = bare.str.replace(r"^\((.*)\)$", r"-\1", regex=True)
    bare = bare.str.replace(r"^([^-]*[0-9])-$", r"-\1", regex=True)
    return bare.str.replace(rf"^([-+]?)(?:{_CURRENCY}) ?| ?(?:{_CURRENCY})$", r"\1", regex=True)


def _all_whole(numbers: pd.Series) -> bool:
    """Whether these bare numbers, none missing, are all integers that fit 64 bits."""
    if not surely_only(numbers, b"-0123456789"):
        return False
    long = byte_lengths(numbers) > 18
    return bool((matching(numbers, "-[0-9]{18}", long) == long).all())


@dataclass(frozen=True)
class NumberCells:
    """A column scanned for numbers.

    `bare` has the cells without currency and per cent signs, and `fits` marks for each decimal mark
    the cells that are numbers under it.
    """

    bare: pd.Series
    percent: Bools
    fits: dict[str, Bools]

    @classmethod
    def scan(cls, cells: pd.Series) -> "NumberCells":
        """Scan a column of text. Quick tests settle most cells, and a full pattern the rest."""
        plain = np.concatenate([_plain_fits(chunk) for chunk in chunks(cells)], axis=1)
        fits = {".": plain[0], ",": plain[1]}
        rest = cells.notna().to_numpy() & ~plain.any(axis=0)
        if rest.any() and not surely_only(cells, _NO_LETTERS):
            rest = matching(cells, _MAYBE_NUMBER, rest & ~starting_with(cells, _WORD_INITIALS))
        bare = cells
        percent = np.zeros(len(cells), dtype=bool)
        if rest.any():
            codes, distinct = pd.factorize(cells[rest])
            texts = pd.Series(distinct)
            if texts.str.contains(r"[^0-9.,eE+-]|-$").any():
                percent[rest] = texts.str.endswith("%").to_numpy(dtype=bool)[codes]
                texts = _undecorated(texts)
                bare = replaced(cells, rest, texts.take(codes))
            for mark, grammar in _GRAMMARS.items():
                fits[mark][rest] = matching(texts, grammar)[codes]
        return cls(bare, percent, fits)

    @property
    def numeric(self) -> Bools:
        """The cells that are numbers under either decimal mark."""
        return self.fits["."] | self.fits[","]

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell requires, since it is no number under the other."""
        return {mark for mark, other in (".,", ",.") if (self.fits[mark] & ~self.fits[other]).any()}

    @property
    def two_readings(self) -> Bools:
        """Cells like 1,234, which either mark reads, but differently."""
        return matching(self.bare, ".*[.,].*", self.fits["."] & self.fits[","])

    def values(self, mark: str) -> pd.Series:
        """Parse the cells with this decimal mark, as integers if every cell is one."""
        separator = "," if mark == "." else "."
        plain = only(self.bare, self.fits[mark])
        if may_contain(plain, f" '’{separator}+"):
            plain = plain.str.replace(rf"[ '’{separator}]|^\+", "", regex=True)
        if may_contain(plain, ","):
            plain = commas_as_points(plain)
        if self.fits[mark].all() and not self.percent.any() and _all_whole(plain):
            return pd.Series(as_arrow(plain).cast(pa.int64()).to_numpy(), plain.index, copy=True)
        if self.percent.any():  # moving the exponent gives exactly the number that 0.123 would
            simple = self.percent & ~plain.str.contains("[eE]").to_numpy(dtype=bool, na_value=False)
            numbers = plain.where(~simple, plain + "e-2").astype(float)
            return numbers.where(simple | ~self.percent, numbers / 100)
        return pd.Series(as_arrow(plain).cast(pa.float64()).to_numpy(), copy=True)
