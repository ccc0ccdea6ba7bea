"""Categories that may be one category, typed in two ways."""

from collections.abc import Iterable

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from optrial.errors import listing


def lookalikes(levels: Iterable[str]) -> str | None:
    """A notice about levels that differ only by trailing punctuation or by full-width letters."""
    distinct = pd.Series(levels, dtype="str").drop_duplicates()
    narrow = pc.utf8_lower(pc.utf8_normalize(pa.array(distinct, pa.string()), "NFKC"))
    bare = pd.Series(pc.replace_substring_regex(narrow, r"[\pP ]+$", ""), distinct.index, "str")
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
