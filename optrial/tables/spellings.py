"""Categories that may be one category, typed in two ways."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from optrial.errors import listing
from optrial.numerics.linalg import Bools


def _bare(levels: pd.Series) -> pd.Series:
    array = pa.array(levels, pa.string())
    narrow = array if levels.str.isascii().all() else pc.utf8_normalize(array, "NFKC")
    bare = pd.Series(pc.utf8_lower(narrow), levels.index, "str")
    if bare.str.contains(r"[^0-9a-z]$").any():
        trimmed = pc.replace_substring_regex(pa.array(bare), r"[\pP ]+$", "")
        return pd.Series(trimmed, levels.index, "str")
    return bare


def confusable(levels: pd.Series) -> Bools:
    """Mark the distinct levels that differ from another only in case, or look like another."""
    found = np.zeros(len(levels), dtype=bool)
    lower = levels.str.lower()
    bare = _bare(levels)
    for key in [lower] if bare.equals(lower) else [lower, bare]:
        if not key.equals(levels):
            codes = pd.factorize(key)[0]
            found |= np.bincount(codes)[codes] > 1
    return found


def lookalikes(levels: Iterable[str]) -> str | None:
    """Word a notice of levels that differ only in final punctuation or full-width letters."""
    distinct = pd.Series(levels, dtype="str").drop_duplicates()
    bare = _bare(distinct)
    twins = bare.duplicated(keep=False) & (bare != "")
    if not twins.any():
        return None
    sets = (
        distinct[twins].groupby(bare[twins], sort=False).agg(lambda s: " and ".join(map(repr, s)))
    )
    return (
        f"the categories {listing(sets)} differ only in punctuation or in the form of their"
        " letters. They were kept apart; if they are the same, spell them alike."
    )
