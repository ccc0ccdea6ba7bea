"""Spreadsheets' errors, rows of units, and what Parquet, frames and Stata can hold."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import optrial
from optrial.errors import InputError
from optrial.formulas.evaluate import Evaluator
from optrial.spec.base import Reading
from optrial.tables.read import frame_table, read_table
from optrial.tables.units import id_column, unit_ids


def read(raw, name="t", roles=None, **reading):
    said = []
    raw = raw.encode() if isinstance(raw, str) else raw
    return read_table(raw, name, Reading(**reading), roles or {}, said.append)[0], said


def workbook(*rows, edit=(b"", b"")):
    """As a script writes it. `edit` changes the sheet's XML."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(first := io.BytesIO())
    with zipfile.ZipFile(first) as old, zipfile.ZipFile(second := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(*edit) if "sheet1" in name else old.read(name)
            )
    return second.getvalue()


def parquet(**columns):
    pq.write_table(pa.table(columns), file := io.BytesIO())
    return file.getvalue()


def ids_of(table):
    return unit_ids(table, id_column(table, None, "id"), "id", print)


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!"])
@pytest.mark.parametrize("others", [(1, 0), ("north", "south"), (None, None)])
def test_an_error_cell_is_named_wherever_it_is_used(error, others):
    rows = [("x", "a"), (1, others[0]), (2, error), (3, others[1])]
    text = "\n".join(",".join("" if cell is None else str(cell) for cell in row) for row in rows)
    for raw in (workbook(*rows), text):
        table = read(raw)[0]
        assert table.numbers("x", "key", print).tolist() == [1, 2, 3]
        for use in (table.column, table.arms, table.outcomes, table.as_labels):
            with pytest.raises(InputError, match=f"'{error}' in row 3".replace("?", r"\?")):
                use("a", "key", print)


@pytest.mark.parametrize("stored", [b"<v />", b"", b"<v>0</v>"])
def test_a_formula_that_was_never_calculated_is_not_a_missing_value(stored):
    raw = workbook(("x", "y"), (1, 5), (2, "=A3*2"), edit=(b"<v />", stored))
    with pytest.raises(InputError, match="a formula has no stored value in row 3"):
        read(raw)[0].outcomes("y", "key", print)


def test_a_calculated_formula_is_its_value_and_an_empty_text_is_missing():
    rows = ("x", "y"), (1, 5), (2, "=A3*2")
    table = read(workbook(*rows, edit=(b"<v />", b"<v>4</v>")))[0]
    assert table.outcomes("y", "key", print).tolist() == [5, 4]
    table = read(workbook(*rows, edit=(b'<c r="B3">', b'<c r="B3" t="str">')))[0]
    assert np.isnan(table.outcomes("y", "key", print)[1])


def test_errors_filled_down_beyond_the_data_make_no_rows():
    table, said = read(workbook(("x", "ratio"), (1, 2), (3, 4), (None, "#DIV/0!"), (None, "=1/A5")))
    assert table.numbers("ratio", "key", print).tolist() == [2, 4] and "empty: 4, 5" in said[0]


@pytest.mark.parametrize("role", [{}, {"a": "category"}, {"a": "label"}])
def test_not_available_is_missing_with_a_warning(role):
    said = []
    table = read(workbook(("x", "a"), (1, 1), (2, "#N/A"), (3, 0)), roles=role)[0]
    assert table.column("a", "key", said.append, complete=False).isna().tolist() == [0, 1, 0]
    assert said == [
        "t, column `a`: #N/A in row 3 was read as missing. If a lookup failed there, correct it."
    ]


def test_not_available_is_no_id():
    with pytest.raises(InputError, match="the id is missing in row 3"):
        ids_of(read("id,x\na,1\n#N/A,2\n")[0])


@pytest.mark.parametrize("arms", [{}, {"arms": ["0", "1"]}])
def test_a_failed_lookup_does_not_free_an_assigned_unit(arms):
    units = pd.DataFrame({"x": range(8), "arm": ["1", "#N/A", "0", *[""] * 5]})
    with pytest.raises(InputError, match="#N/A in row 1 of units, so it is unknown"):
        optrial.partition(units, model="x", assigned="arm", **arms)


@pytest.mark.parametrize(
    "units", [",,kg,°C", "-,-,(mg/dL),[1/s]", ",,%,kg/m2", ",,mmHg,", ",,in years,µmol/L"]
)
def test_a_row_of_units_is_skipped_and_quoted(units):
    table, said = read(f"id,site,y,t\n{units}\na,north,1.5,20\nb,south,2,21\n")
    assert table.numbers("y", "key", print).tolist() == [1.5, 2] and table.lines.tolist() == [3, 4]
    assert "Row 2 of t was skipped" in said[0] and repr(units.split(",")[2]) in said[0]


@pytest.mark.parametrize("first", ["a,north,refused,", "a,north,kg,20", "m,m,,", ",north,kg,"])
def test_a_participants_row_is_never_taken_for_units(first):
    table, said = read(f"id,site,y,t\n{first}\nb,north,1.5,20\nc,south,2,21\n")
    assert len(table) == 3 and not said


def test_a_doubtful_row_stays_until_the_setting_decides():
    text = "id,y,t\nname,kg,widgets\na,1.5,20\nb,2,21\n"
    table, said = read(text)
    assert len(table) == 3 and "'kg', 'widgets'. If so, set `units_row: true`" in said[0]
    assert [len(read(text, units_row=choice)[0]) for choice in (True, False)] == [2, 3]


@pytest.mark.parametrize("levels", [["site", "id"], ["id", None], ["id"]])
def test_every_named_level_of_an_index_is_a_column(levels):
    frame = pd.DataFrame({"site": ["n", "s"], "id": ["P1", "P2"], None: [5, 6], "x": [1, 2]})
    frame = frame.set_index(levels).filter(["x"])
    for table in (read(frame.to_parquet())[0], frame_table(frame, "t", {})):
        assert ids_of(table) == ["P1", "P2"] and list(table.frame) == [*filter(None, levels), "x"]


def test_an_index_that_is_also_a_column_is_read_once():
    frame = pd.DataFrame({"id": ["a", "b"], "x": [1, 2]}).set_index("id", drop=False)
    assert list(read(frame.to_parquet())[0].frame) == ["id", "x"]


@pytest.mark.parametrize("kind", ["float32", "Float32", "float16", "float[pyarrow]"])
def test_a_short_float_equals_what_was_typed(kind):
    frame = pd.DataFrame({"dose": [0.1, 0.2, 0.3, None]}).astype(kind)
    for table in (read(frame.to_parquet())[0], frame_table(frame, "t", {})):
        picked = Evaluator(table, "where", print).truths("not missing(dose) and dose <= 0.2")
        assert picked.tolist() == [1, 1, 0, 0] and table.frame["dose"][1] == 0.2


@pytest.mark.parametrize(("kind", "first"), [("uint64", 2**64 - 3), ("int64", 2**62 + 1)])
@pytest.mark.parametrize("gap", [[], [None]])
@pytest.mark.parametrize("roles", [{}, {"id": "id"}])
def test_long_ids_stay_exact(kind, first, gap, roles):
    ids = [first, first + 1, first + 2]
    column = pa.array(ids + gap, kind)
    frame = pd.DataFrame({"id": pd.array(ids + gap, kind.replace("ui", "UI").replace("i", "I", 1))})
    for table in (read(parquet(id=column), roles=roles)[0], frame_table(frame, "t", roles)):
        assert ids_of(table.rows(np.arange(3))) == list(map(str, ids))


ODD_COLUMNS = {
    "binary": pa.array([b"\xff\x00", b"\xfe"]),
    "lists": pa.array([[1, 2], []]),
    "nested lists": pa.array([[[1], [2, 3]], None]),
    "records": pa.array([{"a": 1}, None]),
    "maps": pa.array([[("a", 1)], []], pa.map_(pa.string(), pa.int8())),
    "far dates": pa.array([10**7, 0], pa.date32()),
    "far times": pa.array([9 * 10**15, 0], pa.timestamp("ms")),
    "durations": pa.array([datetime.timedelta(1), None]),
    "clock": pa.array([1, 2], pa.time64("ns")),
    "nothing": pa.nulls(2),
    "coded binary": pa.array([b"\xff", b"\xff"]).dictionary_encode(),
}


@pytest.mark.parametrize("name", ODD_COLUMNS)
def test_a_column_that_is_not_used_stops_nothing(name, folder, no_plots):
    odd = pa.concat_arrays([ODD_COLUMNS[name]] * 3)
    (folder / "u.parquet").write_bytes(parquet(id=list("abcdef"), x=range(6), odd=odd))
    done = optrial.run({"assign": {"units": "u.parquet", "model": "x", "relaxations": []}})
    assert list(pd.read_csv(done.out / "assignment.csv")["id"]) == list("abcdef")


def test_binary_data_is_refused_as_a_covariate_and_serves_as_ids():
    raw = parquet(id=ODD_COLUMNS["binary"], blob=ODD_COLUMNS["binary"])
    table = read(raw)[0]
    assert ids_of(table) == ["ff00", "fe"]
    with pytest.raises(InputError, match="column `blob`: it holds binary data"):
        table.column("blob", "key", print)


def test_stata_labels_that_share_a_text_stay_apart():
    frame = pd.DataFrame({"why": [1, 2, 3], "once": [1, 3, 3]})
    labels = {1: "Other", 2: "Other", 3: "Moved"}
    frame.to_stata(file := io.BytesIO(), value_labels={"why": labels, "once": labels})
    table = read(file.getvalue(), "t.dta")[0]
    assert list(table.frame["why"]) == ["Other (code 1)", "Other (code 2)", "Moved"]
    assert list(table.frame["once"]) == ["Other", "Moved", "Moved"]
