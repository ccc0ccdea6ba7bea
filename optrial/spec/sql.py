"""Checking that a query is one statement that only reads.

Where a database has read-only transactions, those enforce it. This check keeps a query from ending
that transaction first, and is the only one for other databases.
"""

import re

from optrial.errors import InputError

_NOT_CODE = re.compile(
    r"""
      --[^\n\r]* | /\*.*?\*/                        # comments
    | (?<![\w$])[eE]'(?:[^'\\]|\\.|'')*'            # text with backslash escapes
    | '[^']*' | "[^"]*" | `[^`]*`                   # text and quoted names
    | (?<![\w$])(\$(?:[^\W\d]\w*)?\$).*?\1          # PostgreSQL's dollar quotes
    """,
    re.DOTALL | re.VERBOSE,
)
_OPENING = re.compile(r"[\s(]*(select|with|values|table|from)\b", re.IGNORECASE)


def require_one_select(query: str) -> None:
    """Raise `InputError` unless the text is a single SELECT, or the like."""
    code = _NOT_CODE.sub(" ", query).strip().removesuffix(";")
    if ";" in code or not _OPENING.match(code):
        raise InputError("`query` must be a single SELECT statement, since queries are read-only.")
