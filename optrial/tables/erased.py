"""Reading a table without the people who were erased, whether or not it still has their rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from optrial.errors import InputError
from optrial.tables.column_types import Cells
from optrial.tables.native import cells_as_text
from optrial.tables.pseudonyms import pseudonymised, pseudonyms_of
from optrial.tables.rewritten_ids import is_as_spreadsheets_write, loose_form
from optrial.tables.suppression import Suppression
from optrial.tables.table import Table, as_text, as_typed, fold, row_listing, tidy


def without_erased(cells: Cells, source: str, wanted: Suppression) -> Cells:
    """Drop the rows of erased people, or give them pseudonyms if `wanted.rename`.

    This comes before the columns get their types, so that no message quotes an erased cell.
    """
    places = [k for k, name in enumerate(cells.names) if fold(name) in map(fold, wanted.columns)]
    if len(places) < len(wanted.columns):
        raise InputError(
            f"{source} needs the column `{wanted.columns[-1]}`, by which the people who were erased"
            " are left out."
        )
    frame = cells.frame.reset_index(drop=True)
    kept = np.ones(len(frame), dtype=bool)
    for place in places:
        ids = cells_as_text(frame.iloc[:, place])[0].str.strip()
        erased = pseudonyms_of(ids, wanted.people).notna().to_numpy()
        _refuse_rewritten(ids[~erased], cells.lines[~erased], source, wanted)
        if wanted.rename:
            frame.isetitem(place, pseudonymised(ids, wanted.people))
        else:
            kept &= ~erased
        if wanted.only is not None:
            kept &= as_text(ids.map(tidy, na_action="ignore")).isin(wanted.only).to_numpy()
    codes = {name: numbers[kept].reset_index(drop=True) for name, numbers in cells.codes.items()}
    frame = frame[kept].reset_index(drop=True)
    return replace(cells, frame=frame, lines=cells.lines[kept], codes=codes)


def _refuse_rewritten(ids: pd.Series, lines: np.ndarray, source: str, wanted: Suppression) -> None:
    suspects = ids.map(is_as_spreadsheets_write, na_action="ignore").eq(True)
    suspects &= ~as_text(ids).isin(wanted.others)
    alike = pseudonyms_of(ids.where(suspects), wanted.people, loose_form).notna()
    if alike.any():
        raise InputError(
            f"The id in {row_listing(lines[alike.to_numpy()])} of {source} may be that of someone"
            " who was erased, as a spreadsheet would rewrite it. If so, delete the row. If it is"
            " someone else, give them another id."
        )


def with_stand_ins(table: Table, wanted: Suppression) -> Table:
    """Add a row for each pseudonym, with only the values that the randomization needs."""
    if not wanted.stand_ins:
        return table
    id_name = table.find(wanted.columns[0], "id")
    frame = table.frame.reindex(range(len(table) + len(wanted.stand_ins)))
    for name in table.frame.select_dtypes(bool):
        frame[name] = frame[name].astype("boolean")
    frame[id_name] = pd.array([*as_typed(table.frame[id_name]), *wanted.stand_ins], "str")
    given = pd.DataFrame(list(wanted.stand_ins.values()), dtype="str")
    for asked, texts in given.items():
        if (name := table.lookup(asked)) and name != id_name:
            frame[name] = pd.concat(
                [table.frame[name], _like(table.frame[name], texts)], ignore_index=True
            )
    lines = np.append(table.lines, -1 - np.arange(len(wanted.stand_ins)))
    return replace(table, frame=frame, lines=lines)


def _like(column: pd.Series, texts: pd.Series) -> pd.Series:
    """Convert texts to the type of `column`."""
    types = pd.api.types
    truths = texts.str.lower().map({"true": 1, "yes": 1, "false": 0, "no": 0})
    if types.is_bool_dtype(column):
        found = truths.fillna(pd.to_numeric(texts, errors="coerce")).astype("boolean")
        return found if found.hasnans else found.astype(column.dtype)
    if types.is_numeric_dtype(column):
        found = pd.to_numeric(texts, errors="coerce").fillna(truths)
        return found if found.hasnans else found.astype(column.dtype)
    if types.is_datetime64_any_dtype(column):
        return pd.to_datetime(texts, errors="coerce").astype(column.dtype)
    return texts
