"""Settings that are either a column's name or an expression."""

import re
from collections.abc import Sequence

from optrial.errors import InputError
from optrial.formulas.expression import parse_expression
from optrial.tables.table import Table


def columns_in(text: str, tables: Sequence[Table]) -> list[str]:
    """The columns that a setting reads. A column's name wins over an expression of that text."""
    if any(table.lookup(text) for table in tables):
        return [text]
    try:
        names = list(parse_expression(text).names)
    except InputError:
        if re.search("[=<>&|]", text):
            raise
        return [text]
    # With no known name it is more likely a misspelt column, such as `follow-up`.
    known = any(table.lookup(name) for table in tables for name in names)
    return names if known or not names else [text]
