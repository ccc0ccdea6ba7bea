"""Giving each column its type: from its cells, from its file, and from its role in the spec."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from optrial.errors import InputError, suggestion
from optrial.numerics.linalg import Ints
from optrial.spec.base import Reading
from optrial.spec.roles import GROUP, GROUP_AND_VALUE, ID, LABEL, OTHER_COLUMNS
from optrial.tables.cells import all_digits, may_contain
from optrial.tables.columns import TextColumn, Typed
from optrial.tables.native import (
    as_shown,
    cells_as_text,
    fits_int64,
    has_long_integers,
    is_short_float,
    native_column,
)
from optrial.tables.table import Table, as_text, fold

Roles = Mapping[str, str]
"""Each column's role from `spec.roles`, or a type that the spec implies."""


@dataclass(frozen=True)
class Cells:
    """A table's cells as its file or frame gave them."""

    frame: pd.DataFrame
    names: list[str]
    lines: Ints
    separator: str | None = None
    """What divided the cells of a text file."""
    from_workbook: bool = False
    codes: dict[str, pd.Series] = field(default_factory=dict)
    """For the Stata columns that have labels, each cell's number."""
    mixed: list[str] = field(default_factory=list)
    """Stata columns of numbers in which some values have a label, such as "Refused"."""
    with_points: list[str] = field(default_factory=list)
    """Columns that came as numbers but are held as text. Their decimal mark is not in doubt."""


@dataclass(frozen=True)
class _Column:
    """A column before the file's decimal mark is known."""

    name: str
    values: pd.Series
    role: str | None
    read: Typed | TextColumn


def typed_table(
    cells: Cells, source: str, reading: Reading, roles: Roles
) -> tuple[Table, dict[str, Any], dict[str, str]]:
    """Give each column its type, and return the table with two records.

    The first has the types and the decimal mark. The second names the columns that earlier releases
    read differently, each with the reason.
    """
    if not len(cells.frame) or not cells.names:
        raise InputError(f"{source} has no rows of data.")
    wishes = _wanted_types(cells.names, source, reading, roles)
    columns = [_prepared(cells, place, wishes) for place in range(len(cells.names))]
    usual_mark = _usual_mark(columns, cells.separator)
    repeats = Counter(cells.names)
    typed: dict[str, Typed] = {}
    codes: dict[str, dict[str, float]] = {}
    corrected: dict[str, str] = {}
    spellings: dict[str, pd.Series] = {}
    for place, column in enumerate(columns):
        name = column.name
        how = reading.model_copy(update={"decimal": "."}) if name in cells.with_points else reading
        found = _typed(column, cells.lines, how, usual_mark, may_be_ids="id" not in wishes)
        if column.values.name in cells.mixed and found.problem:
            advice = f"To use the numbers behind its labels, set `types: {{{name}: number}}`."
            found = replace(found, problem=f"{found.problem} {advice}")
        elif column.values.name in cells.codes and found.kind == "category":
            pairs = pd.DataFrame({"label": found.values, "code": cells.codes[column.values.name]})
            codes[name] = {k: float(v) for k, v in pairs.dropna().drop_duplicates().to_numpy()}
        if repeats[name] > 1:
            found = replace(found, problem="two columns have this name. Rename one.")
        if reason := _correction(cells.frame.iloc[:, place], found):
            corrected[name] = reason
        while name in typed:
            name += " (again)"
        typed[name] = found
        may_name_groups = (
            OTHER_COLUMNS in roles and column.role is None and repeats[column.name] == 1
        )
        if may_name_groups and (labels := _lost_labels(column, found)) is not None:
            spellings[name] = labels.set_axis(cells.lines)
    table = Table(
        frame=pd.DataFrame({name: found.values for name, found in typed.items()}),
        name=source,
        lines=cells.lines,
        problems={name: found.problem for name, found in typed.items() if found.problem},
        notices={name: found.notice for name, found in typed.items() if found.notice},
        codes=codes,
        spellings=spellings,
        numerals={name: found.numeral_mark for name, found in typed.items() if found.numeral_mark},
        unavailable={name: found.unavailable for name, found in typed.items() if found.unavailable},
        percentages=[name for name, found in typed.items() if found.percent],
    )
    kinds = {name: found.kind for name, found in typed.items()}
    record = {"decimal": reading.decimal or usual_mark, "rows": len(table), "types": kinds}
    return table, record, corrected


def _wanted_types(names: list[str], source: str, reading: Reading, roles: Roles) -> dict[str, str]:
    """Return each column's wanted type or role, by folded name. `types` overrides the roles."""
    for name in reading.types:
        if fold(name) not in map(fold, names):
            raise InputError(f"`types`: {source} has no column `{name}`. {suggestion(name, names)}")
    wishes = {fold(name): kind for name, kind in roles.items()}
    if wishes.get("id") in (GROUP, GROUP_AND_VALUE):  # it is kept as typed in any case
        del wishes["id"]
    for name, kind in reading.types.items():
        names_units = wishes.get(fold(name), ID if fold(name) == "id" else None) == ID
        # Unlike categories, ids are never merged.
        wishes[fold(name)] = ID if kind == "category" and names_units else kind
    return wishes


def _prepared(cells: Cells, place: int, wishes: dict[str, str]) -> _Column:
    name = cells.names[place]
    values = as_shown(cells.frame.iloc[:, place].reset_index(drop=True))
    role = wishes.get(fold(name))
    wanted = None if role in (GROUP, GROUP_AND_VALUE) else role
    mixed = values.name in cells.mixed
    if values.name in cells.codes and (wanted == "number" or (mixed and wanted == ID)):
        values = cells.codes[values.name]
    if isinstance(values.dtype, pd.CategoricalDtype):
        wanted = wanted or "category"
    if mixed:
        wanted = wanted or "number"
    if role in (GROUP, GROUP_AND_VALUE) and wanted is None and has_long_integers(values):
        numerals = Typed(as_text(values), "category", numeral_mark=".")
        return _Column(name, values, role, numerals)
    if native := native_column(values, wanted):
        return _Column(name, values, role, native)
    text, trouble = cells_as_text(values)
    if trouble and wanted not in (ID, LABEL):
        return _Column(name, text, role, Typed(text, "unclear", trouble))
    return _Column(
        name, values, role, TextColumn(name, text, cells.lines, wanted, cells.from_workbook)
    )


def _usual_mark(columns: list[_Column], separator: str | None) -> str | None:
    """The decimal mark that the file's numbers point to."""
    scans = [column.read.numbers for column in columns if isinstance(column.read, TextColumn)]
    marks = {
        mark for scan in scans if scan is not None and len(scan.marks) == 1 for mark in scan.marks
    }
    if len(marks) == 1 and separator is not None:
        return marks.pop()
    if separator == "space":  # such files are written by programs, which do not group thousands
        texts = [column.read.cells for column in columns if isinstance(column.read, TextColumn)]
        return None if any(may_contain(cells, ",") for cells in texts) else "."
    # Where commas divide cells, or cells are typed, it is a point unless one shows otherwise.
    return "." if separator in (",", "none", None) else None


def _typed(
    column: _Column, lines: Ints, reading: Reading, usual_mark: str | None, may_be_ids: bool
) -> Typed:
    read = column.read
    may_be_ids &= fold(column.name) == "id"
    found = None
    if isinstance(read, Typed):
        found = read
    elif not (may_be_ids and read.kind == "category"):
        found = read.typed(reading.decimal, usual_mark, reading.day_first)
    if found is None or (may_be_ids and not _keeps_ids(column.values, found)):
        ids = TextColumn(column.name, cells_as_text(column.values)[0], lines, ID)
        return ids.typed(None, None, None)
    if isinstance(read, TextColumn) and column.role in (GROUP, GROUP_AND_VALUE):
        if found.problem and column.role == GROUP and read.wanted is None:
            return read.as_labels()
        if found.kind == "number" and not found.problem:
            return read.as_numerals(found, read.decimal_mark(reading.decimal, usual_mark) or ".")
    return found


def _lost_labels(column: _Column, found: Typed) -> pd.Series | None:
    """The cells as labels, if their type does not tell them all apart or they have none."""
    read = column.read
    if not isinstance(read, TextColumn) or read.errors.any():
        return None
    if found.problem:
        return read.as_labels().values
    return as_text(read.cells) if read.merges_labels(found) else None


def _keeps_ids(values: pd.Series, typed: Typed) -> bool:
    """Whether a column called `id` still reads as it was typed, now that it has a type."""
    if typed.problem:
        return False
    if typed.values.dtype == "int64" and values.dtype == "int64":
        return True
    cells = cells_as_text(values)[0]
    if typed.values.dtype == "int64" and all_digits(cells).all():
        return True  # with a leading zero, the digits would not have been taken for numbers
    spelled = as_text(typed.values).fillna("")
    return bool(
        (spelled == cells.fillna("")).all() or (spelled == cells.fillna("").str.strip()).all()
    )


def _correction(given: pd.Series, found: Typed) -> str | None:
    """Say how earlier releases misread this column, if they did. See `ledger/rereading.py`."""
    if is_short_float(given):
        return "single-precision numbers are now read as they are shown"
    if has_long_integers(given) and not fits_int64(given):
        return "long integers are now read exactly"
    if found.numeral_mark:
        return "labels such as 1.1 and 1.10 are now read as typed"
    return None
