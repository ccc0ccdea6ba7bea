"""Detecting a label that is probably a typing error for another."""

import re
from collections.abc import Iterable
from difflib import SequenceMatcher

from optrial.tables.table import fold


def likely_typo_of(name: str, others: Iterable[str]) -> str | None:
    """Return the first of the others of which `name` could be a mistyping, if any."""
    return next((other for other in others if other != name and _is_typo(name, other)), None)


def _is_typo(first: str, second: str) -> bool:
    """Whether two names differ by a likely typing error.

    Names that differ in a number or a code letter, like `dose 10` or `drug B`, are meant to differ.
    So are `treated` and `untreated`.
    """
    words = [
        re.findall(r"[^\W\d_]+|\d+(?:[.,]\d+)?|[+<>]|-$", fold(name)) for name in (first, second)
    ]
    one, two = map("".join, words)
    if one == two:
        return True
    codes = [[word for word in parts if len(word) < 3 or word[0].isdigit()] for parts in words]
    longest = max(len(one), len(two))
    if codes[0] != codes[1] or longest < 4:
        return False
    if sorted(one) == sorted(two) and sum(a != b for a, b in zip(one, two, strict=True)) == 2:
        return True  # two letters changed places
    shared = sum(match.size for match in SequenceMatcher(None, one, two).get_matching_blocks())
    return longest - shared <= (2 if longest >= 7 and one[:2] == two[:2] else 1)
