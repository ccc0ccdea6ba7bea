"""The fast routes through the reader give what the slow, general ones give."""

import random

import numpy as np
import pandas as pd
import pytest

from optrial.errors import InputError
from optrial.spec.base import Reading
from optrial.tables import delimited, numbers, regular
from optrial.tables.read import read_table

COLUMNS = [
    ["0", "7", "-12", "300"],
    ["1.5", "-0.25", "3", "12.0625", "NA", ""],
    ["1,5", "-0,25", "1,234", "0,123"],
    ["North", "north", "São Paulo", " South", "."],
    ["2024-01-31", "2024-12-03"],
    ["$1,234.50", "(20)", "1e3", "007", "'=1", '5" disk', ""],
]
ODD_LINES = ["", " ", "a note", '"open', '"a"b', '"two\nlines"', ' "padded"', "1,2;3\t4,5,6,7"]


def random_file(rng):
    separator, quoted = rng.choice(",;\t|"), rng.choice([0, 0.5, 1])
    columns = rng.sample(COLUMNS, rng.randint(1, 3))

    def cell(text):
        needed = separator in text or rng.random() < quoted
        return '"' + text.replace('"', '""') + '"' if needed else text

    lines = [separator.join(["id", "a", "b"][: len(columns)])]
    lines += [separator.join(cell(rng.choice(cells)) for cells in columns) for _ in range(120)]
    for odd in rng.sample(ODD_LINES, rng.randint(0, 1)):
        lines.insert(rng.choice([0, 49, 50, 60, len(lines)]), odd)
    return rng.choice(["\n", "\r\n"]).join(lines).encode(rng.choice(["utf-8", "utf-8-sig"]))


def outcome(raw):
    warnings = []
    try:
        table, how = read_table(raw, "t.csv", Reading(), {}, warnings.append)
    except InputError as error:
        return str(error), warnings
    cells = table.frame.to_csv(), table.frame.dtypes.tolist(), table.lines.tolist()
    return cells, table.problems, table.notices, how, warnings


def test_arrow_and_csv_read_the_same_table(monkeypatch):
    rng = random.Random(0)
    files, grids = [random_file(rng) for _ in range(50)], []

    def recorded(*arguments):
        grids.append(regular.regular_grid(*arguments))
        return grids[-1]

    monkeypatch.setattr(regular, "_BLOCK_BYTES", 128)  # so that columns come in several chunks
    monkeypatch.setattr(regular, "_BLOCK_BYTES_PER_COLUMN", 1)
    monkeypatch.setattr(delimited, "regular_grid", recorded)
    fast = list(map(outcome, files))
    assert len(files) / 2 < sum(grid is not None for grid in grids) < len(files)
    monkeypatch.setattr(delimited, "regular_grid", lambda *_: None)
    assert fast == list(map(outcome, files))


@pytest.mark.parametrize("alphabet", ["019", "0119-.", "0119-,", "001199-+.,e "])
def test_plain_numbers_fit_the_marks_that_the_grammar_says(alphabet):
    rng = random.Random(0)
    texts = ["".join(rng.choices(alphabet, k=rng.randint(1, 8))) for _ in range(5000)]
    cells = pd.Series([None, *texts], dtype="str")
    scan = numbers.NumberCells.scan(cells)
    for mark, grammar in numbers._GRAMMARS.items():
        expected = numbers._undecorated(cells).str.fullmatch(grammar)
        np.testing.assert_array_equal(scan.fits[mark], expected)


def test_a_message_gives_the_row_of_the_file_far_below_a_title_and_empty_lines():
    rows = [f"{k},{'oops' if k == 300 else k}" for k in range(600)]
    text = "\r\n".join(["Survey", "", "id,a", *rows[:200], "", *rows[200:]])
    table = read_table(text.encode(), "t.csv", Reading(), {}, print)[0]
    assert "'oops' in row 305" in table.problems["a"]
