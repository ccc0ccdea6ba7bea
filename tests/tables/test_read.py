"""Each way of saving a table gives what the clean file gives, or a message that names the cause."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optrial.errors import InputError
from optrial.spec.base import Reading
from optrial.tables.read import read_table
from optrial.tables.units import positions, unit_ids
from optrial.tables.write import write_csv

CLEAN = """id,größe,income,share,town,seen
007,1.5,1234567.5,0.125,Zürich,2024-01-31
7,2.25,-20,0.5,São Paulo,2024-02-01
12,,43134,0.07,Zürich,2024-12-03
"""
GERMAN = """id;größe;income;share;town;seen
007;1,5;1.234.567,50 €;12,5 %;Zürich;31.01.2024
7;2,25;-20,00 €;50 %;São Paulo;01.02.2024
12;;43.134,00 €;7 %;Zürich;03.12.2024
"""
AMERICAN = """id,größe,income,share,town,seen
007,1.5,"$1,234,567.50",12.5%,Zürich,1/31/2024
7,2.25,($20.00),50%,São Paulo,2/1/2024
12,N/A,"$43,134.00",7%,Zürich,12/3/2024
"""


def read(raw, name="t.csv", warnings=None, **reading):
    raw = raw.encode() if isinstance(raw, str) else raw
    return read_table(
        raw, name, Reading(**reading), {"id": "id"}, ([] if warnings is None else warnings).append
    )


def used(raw, column, warnings=None, **reading):
    return (
        read(raw, **reading)[0]
        .column(column, "model", ([] if warnings is None else warnings).append, complete=False)
        .tolist()
    )


def saved(method, frame=None, **options):
    file = io.BytesIO()
    getattr(read(CLEAN)[0].frame if frame is None else frame, method)(file, **options)
    return file.getvalue()


def each_line(change, text=CLEAN):
    return "".join(change(number, line) + "\n" for number, line in enumerate(text.splitlines()))


FORMS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tab": CLEAN.replace(",", "\t"),
    "semicolon": CLEAN.replace(",", ";"),
    "sep line": "sep=;\n" + GERMAN,
    "german": GERMAN.encode("cp1252"),
    "french": GERMAN.replace("1.234.567", "1\u202f234\u202f567").replace("43.134", "43\xa0134"),
    "american": AMERICAN,
    "titles": "Household survey\nExported by, the lab\n\n" + CLEAN,
    "padded titles": "Household survey,,,,,\n,,,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n7,", "\n\n,,,,,\n7,") + ",,,,,\n\n",
    "empty columns": CLEAN.replace("\n", ",,,\n"),
    "r write.csv": each_line(lambda k, line: f'"{k or ""}",{line}'),
    "r write.table": each_line(lambda k, line: f'"{k}",{line}' if k else line),
    "spaces": CLEAN.replace(",", " , "),
    "decomposed accents": CLEAN.replace("ü", "u\u0308").replace("ö", "o\u0308"),
    **{f"missing {word}": CLEAN.replace("12,,", f"12,{word},") for word in ("NA", "n/a", ".")},
    "category in another case": CLEAN.replace("0.07,Zürich", "0.07,zürich "),
    "spelled dates": CLEAN.replace("2024-01-31", "31 Jan 2024").replace(
        "2024-02-01", '"February 1, 2024"'
    ),
    "xlsx": saved("to_excel", index=False),
    "xlsx with a title": saved("to_excel", index=False, startrow=2, startcol=1),
    "parquet": saved("to_parquet"),
    "stata": saved(
        "to_stata",
        read(CLEAN)[0].frame.astype({"town": "category", "share": "float32"}),
        write_index=False,
        version=118,
    ),
}


def test_the_clean_file():
    table, how = read(CLEAN)
    assert table.frame["id"].tolist() == ["007", "7", "12"]
    assert table.frame["income"].tolist() == [1234567.5, -20, 43134]
    assert table.frame["seen"][0] == pd.Timestamp("2024-01-31")
    assert (how["encoding"], how["separator"], how["header_row"]) == ("utf-8", ",", 1)
    assert list(how["types"].values()) == ["id", "number", "number", "number", "category", "date"]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_equals_the_clean_file(form):
    table = read(FORMS[form])[0]
    pd.testing.assert_frame_equal(table.frame, read(CLEAN)[0].frame, check_exact=True)
    assert not table.problems


def test_other_scripts_and_their_code_pages():
    text = "город,доход\nМосква столица,1\nНижний Новгород,2\nСанкт-Петербург,3\n"
    warnings = []
    assert read(text.encode("cp1251"), warnings=warnings)[0].frame.equals(read(text)[0].frame)
    assert "cp1251" in warnings[0]
    assert used("a\nŁódź\n".encode("cp1250"), "a", encoding="cp1250") == ["Łódź"]


def test_headers_match_without_case_and_spaces_and_suggest_the_nearest():
    assert used(" Annual  Income ,b\n1,2\n", "annual income") == [1]
    with pytest.raises(InputError, match=r"t\.csv has no column `incme`.*'income'"):
        used(CLEAN, "incme")


@pytest.mark.parametrize(
    ("text", "message", "setting", "values"),
    [
        ("a;b\n1.234;x\n2.500;y\n", "decimal", {"decimal": ","}, [1234, 2500]),
        ("a\tb\n1,234\tx\n2,500\ty\n", "decimal", {"decimal": ","}, [1.234, 2.5]),
        ("a,b\n01/02/2024,1\n", "day_first", {"day_first": True}, [pd.Timestamp("2024-02-01")]),
        ("a\n1\n2\nthree\n", "'three' in row 4", {"types": {"a": "category"}}, ["1", "2", "three"]),
        ("b,a\nx,1\ny,2\nTotal,3\n", "skip_footer", {"skip_footer": 1}, [1, 2]),
    ],
)
def test_what_is_ambiguous_names_the_file_and_the_setting_that_decides_it(
    text, message, setting, values
):
    with pytest.raises(InputError, match=rf"t\.csv.*{message}"):
        used(text, "a")
    assert used(text, "a", **setting) == values


def test_an_unused_columns_trouble_is_not_raised():
    assert used("a,b,c\n01/02/2024,1,1\n03/04/2024,2,two\n05/06/2024,3,3\n", "b") == [1, 2, 3]


def test_one_column_files():
    assert (
        used("a\n-0,93\n0,11\n", "a") == used("My runs\n\na\n-0.93\n0.11\n", "a") == [-0.93, 0.11]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3,4,5\n6,7\n", "row 3 has more cells"),
        ('a,b\n1,"2\n3,4\n', "quotes"),
        ("a,a\n1,2\n", "two columns"),
        ("a\n5%\n7\n", "no % sign"),
        ("a;b\n1.5;1\n2,5;1\n", "decimal mark"),
        ("a,b\n", "no rows"),
        ("a\nZürich\nGöteborg\nSão Paulo\n".encode() + b"K\xf6ln\n", "line 5"),
        (b"PAR1 and nothing", "Parquet"),
        (b"PK\x03\x04 and nothing", "workbook"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        used(text, "a")


def test_merged_and_missing_categories_are_announced():
    warnings = []
    assert used("a\nNorth\nnorth\nNorth\nnone\nNA\n", "a", warnings)[:4] == ["North"] * 3 + ["none"]
    assert "'north' as 'North'" in warnings[0] and "'NA' was read as missing" in warnings[0]


def test_treatments_in_any_spelling():
    assert read("z\n1\nFALSE\nYes\nno\ntrue\n0\n")[0].arms("z", "treatment", print).tolist() == [
        1,
        0,
        1,
        0,
        1,
        0,
    ]
    with pytest.raises(InputError, match="'2' in row 3"):
        read("z\n1\n2\n")[0].arms("z", "treatment", print)


def test_a_workbook_with_several_sheets_needs_a_choice():
    file = io.BytesIO()
    with pd.ExcelWriter(file) as book:
        for sheet in (1, 2):
            pd.DataFrame({"a": [sheet + 0.125]}).to_excel(
                book, sheet_name=f"wave {sheet}", index=False
            )
    with pytest.raises(InputError, match="`sheet`"):
        read(file.getvalue())
    assert used(file.getvalue(), "a", sheet="wave 2") == [2.125]


def test_written_text_cannot_run_in_a_spreadsheet_and_reads_back(tmp_path):
    frame = pd.DataFrame({"id": ["=1+1", "-5", "@a", "'=b", "'c", "é"], "=n": np.arange(-3, 3)})
    write_csv(frame, tmp_path / "t.csv")
    lines = (tmp_path / "t.csv").read_text("utf-8-sig").splitlines()
    assert lines[:2] == ["id,'=n", "'=1+1,-3"] and not any(line[0] in "=+-@" for line in lines)
    pd.testing.assert_frame_equal(read((tmp_path / "t.csv").read_bytes())[0].frame, frame)


CELLS = [
    "a",
    "id",
    "1",
    "0",
    "007",
    "1,5",
    "1.234",
    "-",
    "e9",
    "%",
    "$",
    "NA",
    "31/12/2024",
    "2/30/99",
    "true",
    "é",
    "1e999",
    "9" * 30,
]


@settings(max_examples=400)
@given(
    st.binary(max_size=60)
    | st.lists(st.sampled_from([*CELLS, *',,,;\t\n\n\n\r" ']), max_size=30).map("".join)
    | st.lists(
        st.lists(st.sampled_from(["", *CELLS]), min_size=1, max_size=3).map(";".join), max_size=5
    ).map("\n".join)
)
def test_any_bytes_give_a_table_or_a_clean_refusal(raw):
    try:
        table, _ = read(raw)
    except InputError as error:
        assert "t.csv" in str(error)
    else:
        assert len(table) == len(table.lines) > 0


def test_an_id_saved_as_a_float_stays_as_typed_and_still_matches():
    table = read(CLEAN.replace("\n7,", "\n7.0,"))[0]
    assert unit_ids(table, "id", "id", print) == ["007", "7.0", "12"]
    assert positions(["12", "7", "007"], table, "id", "id", print).tolist() == [2, 1, 0]
    assert positions(["12", "7.0", "007"], read(CLEAN)[0], "id", "id", print).tolist() == [2, 1, 0]


def test_a_column_in_which_nothing_repeats_is_not_merged_by_case():
    warnings = []
    cells = ["xY", "Xy", *"bcdefghij"]
    assert used("\n".join(["a", *cells]), "a", warnings) == cells
    assert "kept apart" in warnings[0]


@pytest.mark.parametrize("other", ["North.", "North!?", "Ｎｏｒｔｈ", "north。"])
def test_categories_that_look_alike_are_announced_and_kept_apart(other):
    warnings = []
    assert used(f"a;b\nNorth;1\nNorth;2\n{other};3\n", "a", warnings) == ["North", "North", other]
    assert "kept apart" in warnings[0] and other in warnings[0]


def stata(values, labels):
    frame = pd.DataFrame({"a": values})
    return read(saved("to_stata", frame, write_index=False, value_labels={"a": labels}), "t.dta")[0]


@pytest.mark.parametrize("labels", [{0: "Control", 1: "Drug"}, {0: "Yes", 1: "No"}, {1: "Drug"}])
def test_a_labelled_zero_or_one_is_read_by_its_codes_and_is_still_a_category(labels):
    table = stata([1, 0, 1], labels)
    assert table.arms("a", "treatment", print).tolist() == [1, 0, 1]
    assert table.numbers("a", "outcome", print).tolist() == [1, 0, 1]
    assert table.column("a", "model", print)[0] == labels[1]


def test_other_labels_in_stata():
    assert stata([1, 2], {1: "Yes", 2: "No"}).arms("a", "treatment", print).tolist() == [1, 0]
    assert stata([30, 41], {99: "Refused"}).numbers("a", "model", print).tolist() == [30, 41]
    for values in ([30, 41, 99], [99, 99, 99, 30]):
        with pytest.raises(InputError, match=r"'Refused' in row \d"):
            stata(values, {99: "Refused"}).column("a", "model", print)
    with pytest.raises(InputError, match=r"'Refused' \(9\) in row 3"):
        stata([0, 1, 9], {0: "No", 1: "Yes", 9: "Refused"}).numbers("a", "outcome", print)


EDGES = {
    "from and to": "From,To\n1,02\n3,1\n",
    "to and from": "to;weight;from\n02;5;1\n1;6;3\n",
    "no header": "1,02\n3,1\n",
    "no header, tabs": "1\t02\n3\t1\n",
    "spaces": "source target\n1 02\n3   1 \n",
    "spaces, no header": " 1 02\r\n 3 1\r\n",
    "tabs and spaces": "1\t02\n3 1\n",
    "comments": "# Undirected graph, 3 nodes\n# FromNodeId ToNodeId\n1\t02\n3\t1\n",
    "r write.table": '"from" "to"\n"1" "1" "02"\n"2" "3" "1"\n',
    "xlsx, no header": saved(
        "to_excel", pd.DataFrame([[1, "02"], [3, 1]]), index=False, header=False
    ),
}


@pytest.mark.parametrize("form", EDGES)
def test_every_form_of_an_edge_list_keeps_its_first_edge(form):
    raw = EDGES[form] if isinstance(EDGES[form], bytes) else EDGES[form].encode()
    table = read_table(raw, "e.txt", Reading(), {"source": "id", "target": "id"}, print)[0]
    assert table.frame[["source", "target"]].to_numpy().tolist() == [["1", "02"], ["3", "1"]]


def test_an_unknown_heading_of_edges_is_not_taken_for_an_edge_in_silence():
    roles = {"source": "id", "target": "id"}
    table = read_table(b"ego,alter\n1,2\n", "e.csv", Reading(), roles, print)[0]
    with pytest.raises(InputError, match=r"'ego'.*row 1.*If that row is a heading"):
        positions(["1", "2"], table, "source", "network", print)


@pytest.mark.parametrize("raw", [b"", b"\n\n", b"# nothing yet\n"])
def test_an_empty_edge_list_is_refused(raw):
    with pytest.raises(InputError, match="no rows"):
        read_table(raw, "e.csv", Reading(), {"source": "id", "target": "id"}, print)


def test_labels_never_pass_for_numbers_and_the_codes_can_be_asked_for():
    with pytest.raises(InputError, match=r"80 \(code 8\).*types: \{a: number\}"):
        stata([1, 2, 8], {8: "80"}).column("a", "outcome", print)
    assert stata([0, 1], {0: "a", 1: "A"}).numbers("a", "outcome", print).tolist() == [0, 1]
    for labels in ({1: "Never", 5: "Always"}, {1: "Low", 3: "Middle", 5: "High"}):
        raw = saved("to_stata", pd.DataFrame({"a": [1, 3, 5]}), value_labels={"a": labels})
        assert read(raw, "t.dta", types={"a": "number"})[0].frame["a"].tolist() == [1, 3, 5]
    warnings = []
    stata([0, 1], {0: "Yes", 1: "No"}).arms("a", "treatment", warnings.append)
    assert "'Yes' labels a 0" in warnings[0]


def test_a_title_above_tabs_and_the_header_that_pandas_invents():
    roles, warnings = {"source": "id", "target": "id"}, []
    raw = b"Friendship network\nsource\ttarget\nAnn Lee\tBo\n"
    assert read_table(raw, "e.txt", Reading(), roles, print)[0].frame["source"][0] == "Ann Lee"
    assert len(read_table(b"0,1\n2,3\n", "e.csv", Reading(), roles, warnings.append)[0]) == 2
    assert "header_row" in warnings[0]
    assert len(read_table(b"0,1\n2,3\n", "e.csv", Reading(header_row=1), roles, print)[0]) == 1
