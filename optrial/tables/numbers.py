"""Numbers as people write them: decimal commas, thousands separators, currency, per cent."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from optrial.numerics.linalg import Bools

_CURRENCY = "[$€£¥₹₽₩₪₺¢]|US\\$|R\\$|USD|EUR|GBP|CHF|JPY|kr\\.?|zł"


def _grammar(mark: str, separator: str) -> str:
    western = rf"[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+"
    indian = rf"[1-9][0-9]?(?:{separator}[0-9]{{2}})+{separator}[0-9]{{3}}"
    spaced = r"[1-9][0-9]{0,2}(?:[ '’][0-9]{3})+"
    whole = rf"(?:[0-9]+|{western}|{indian}|{spaced})"
    return rf"[-+]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]{{1,3}})?"


_GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}


@dataclass(frozen=True)
class NumberCells:
    """A column's cells without their signs of currency and per cent, and which decimal marks
    fit."""

    bare: pd.Series
    percent: Bools
    fits: dict[str, Bools]

    @classmethod
    def scan(cls, cells: pd.Series) -> "NumberCells":
        bare, percent = cells, np.zeros(len(cells), dtype=bool)
        if cells.str.contains(r"[^0-9.,eE+-]|-$").any():
            percent = cells.str.endswith("%").to_numpy(dtype=bool, na_value=False)
            bare = cells.str.replace("[−–]", "-", regex=True).str.replace(r" ?%$", "", regex=True)
            bare = bare.str.replace(r"^\((.*)\)$", r"-\1", regex=True)
            bare = bare.str.replace(r"^([^-]*[0-9])-$", r"-\1", regex=True)
            bare = bare.str.replace(
                rf"^([-+]?)(?:{_CURRENCY}) ?| ?(?:{_CURRENCY})$", r"\1", regex=True
            )
        fits = {
            mark: bare.str.fullmatch(grammar).to_numpy(dtype=bool, na_value=False)
            for mark, grammar in _GRAMMARS.items()
        }
        return cls(bare, percent, fits)

    @property
    def numeric(self) -> Bools:
        return self.fits["."] | self.fits[","]

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell insists on."""
        return {mark for mark, other in (".,", ",.") if (self.fits[mark] & ~self.fits[other]).any()}

    @property
    def two_readings(self) -> Bools:
        """Cells like 1,234, which either mark reads, but differently."""
        marked = self.bare.str.contains("[.,]").to_numpy(dtype=bool, na_value=False)
        return np.asarray(self.fits["."] & self.fits[","] & marked)

    def values(self, mark: str) -> pd.Series:
        """Whole numbers if every cell is one."""
        separator = "," if mark == "." else r"\."
        plain = self.bare.where(self.fits[mark]).str.replace(
            rf"[ '’{separator}]|^\+", "", regex=True
        )
        plain = plain.str.replace(",", ".")
        if (
            plain.notna().all()
            and not self.percent.any()
            and plain.str.fullmatch("-?[0-9]{1,18}").all()
        ):
            return plain.astype("int64[pyarrow]").astype("int64")
        if self.percent.any():  # moving the exponent gives exactly the number that 0.123 would
            simple = self.percent & ~plain.str.contains("[eE]").to_numpy(dtype=bool, na_value=False)
            numbers = plain.where(~simple, plain + "e-2").astype(float)
            return numbers.where(simple | ~self.percent, numbers / 100)
        return pd.Series(plain.astype("float64[pyarrow]").to_numpy(dtype=float, na_value=np.nan))
