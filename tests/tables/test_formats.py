"""Compressed files, spaces, patterns and other libraries' frames, against the same plain table."""

import bz2
import gzip
import io
import lzma
import uuid
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pytest
from support import households

import optrial
from optrial import InputError, limits
from optrial.errors import quiet
from optrial.spec.base import Reading
from optrial.tables.bundle import pack
from optrial.tables.foreign import as_pandas
from optrial.tables.read import frame_table, read_table

PLAIN = households(70).to_csv(index=False).encode()


def read(raw, name="t", roles=None, warn=quiet, **reading):
    return read_table(raw, name, Reading(**reading), roles or {}, warn)[0]


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def zipped(members):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(write)


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda raw: pa.compress(raw, "zstd", asbytes=True),
    "zip": lambda raw: zipped({"out/t.csv": raw, "__MACOSX/out/._t.csv": b"\0"}),
}


@pytest.mark.parametrize("packer", PACKERS.values(), ids=PACKERS)
def test_a_compressed_file_reads_as_its_content_and_a_cut_one_is_refused(packer, monkeypatch):
    packed = packer(PLAIN)
    pd.testing.assert_frame_equal(read(packed).frame, read(PLAIN).frame)
    with pytest.raises(InputError):
        read(packed[:-30])
    monkeypatch.setattr(limits, "FILE_BYTES", len(PLAIN) - 1)
    with pytest.raises(InputError, match="once unpacked"):
        read(packed)


def test_any_format_may_be_compressed():
    frame = households(70)
    files = {
        "t.parquet.gz": frame.to_parquet(),
        "t.arrow.gz": written(lambda file: pyarrow.feather.write_feather(frame, file)),
        "t.xlsx.gz": written(lambda file: frame.to_excel(file, index=False)),
        "t.dta.gz": written(lambda file: frame.to_stata(file, write_index=False)),
    }
    for name, raw in files.items():
        pd.testing.assert_frame_equal(read(gzip.compress(raw), name).frame, read(PLAIN).frame)


def test_a_zip_of_several_files_names_them():
    with pytest.raises(InputError, match=r"one file, but has a\.csv, b\.csv"):
        read(zipped({"a.csv": PLAIN, "b.csv": PLAIN}))


@pytest.mark.parametrize("rows", [3, 300])
def test_spaces_divide_plain_aligned_and_r_tables(rows):
    frame = households(rows)
    plain = frame.to_csv(index=False, sep=" ")
    numbered = frame.set_axis([str(k + 1) for k in range(rows)])
    from_r = numbered.to_csv(sep=" ", quoting=2).removeprefix('"" ')
    for text in (plain, frame.to_string(index=False), from_r, plain.replace("\n", "  \r\n")):
        pd.testing.assert_frame_equal(read(text.encode()).frame, frame)


@pytest.mark.parametrize(
    "text",
    [
        "full name\nAnn Lee\nBo Chen\n",
        "dose level\n10 mg\n20 mg\n",
        "first visit date\n1 Jan 2024\n2 Feb 2024\n",
        "unit id\nA 1\nB 2\n",
    ],
)
def test_one_column_of_phrases_stays_whole(text):
    assert list(read(text.encode(), roles={"unit id": "id"}).frame) == [text.split("\n")[0]]


def test_with_spaces_words_need_the_setting_and_a_short_row_is_refused():
    words = read(b'site arm\n"New York" a\nOslo b\n', separator="space").frame
    assert words.to_dict("list") == {"site": ["New York", "Oslo"], "arm": ["a", "b"]}
    with pytest.raises(InputError, match="row 3 has fewer cells"):
        read(b"id age y\n1 30 2\n2 5\n3 40 1\n4 41 NA\n")


def styled(part, rng):
    """Some rows, as one of several sites might save them."""
    part = part[rng.permutation(part.columns)].rename(columns=rng.choice([str, str.upper]))
    dates = str(rng.choice(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y"]))
    text = {"index": False, "date_format": dates}
    raw = [
        lambda: part.to_csv(**text).encode(),
        lambda: part.to_csv(sep=";", decimal=",", **text).encode("utf-16"),
        lambda: part.to_csv(sep="\t", **text).encode(),
        lambda: part.to_parquet(index=False),
    ][rng.integers(4)]()
    return gzip.compress(raw) if rng.random() < 0.3 else raw


@pytest.mark.parametrize("seed", range(12))
def test_files_in_any_styles_stack_to_the_table_that_they_were_cut_from(seed):
    rng = np.random.default_rng(seed)
    count = 24
    whole = pd.DataFrame(
        {
            "id": [f"{k:03}" if k < 5 else str(k) for k in range(count)],
            "weight": np.where(rng.random(count) < 0.2, np.nan, rng.normal(size=count).round(2)),
            "visits": rng.integers(0, 9, count),
            "site": rng.choice(["Zürich", "Oslo"], count),
            "seen": pd.Timestamp("2024-03-13") + pd.to_timedelta(rng.integers(0, 15, count), "D"),
        }
    )
    cuts = [0, *sorted(rng.choice(range(1, count), 3, replace=False)), count]
    files = {f"{k}.dat": styled(whole[cuts[k] : cuts[k + 1]], rng) for k in range(4)}
    table = read(pack(files), roles={"id": "id"})
    assert not table.problems
    stacked = table.frame.rename(columns=str.lower)[whole.columns]
    pd.testing.assert_frame_equal(stacked, whole.astype({"seen": "datetime64[us]"}))


def test_each_file_keeps_its_own_decimal_mark_and_labels_stay_apart():
    files = {"de.csv": b"w;g\n1,234;1\n2,5;1\n", "us.csv": b'w,g\n"1,234",2\n2.5,2\n'}
    assert read(pack(files)).frame["w"].tolist() == [1.234, 2.5, 1234, 2.5]
    files = {"a.csv": b"g,y\n1.1,0\n", "b.csv": b"g,y\n1.10,1\n"}
    assert read(pack(files)).frame["g"].nunique() == 1
    assert read(pack(files), roles={"g": "group"}).frame["g"].tolist() == ["1.1", "1.10"]


def test_a_setting_that_one_file_needs_does_not_spoil_the_others():
    typed = pa.table({"w": [Decimal("2.061")], "g": [1]}).to_pandas().to_parquet()
    files = {"de.csv": b"w;g\n1.750;1\n", "us.csv": b"w,g\n1.105,2\n", "db.parquet": typed}
    assert read(pack(files), decimal=",").frame["w"].tolist() == [1750, 1.105, 2.061]
    assert read(typed, decimal=",").frame["w"].tolist() == [2.061]
    files = {"a.csv": b"id,x\n1,2\nTotal,2\n", "b.csv": b"id,x\n2,2\n3,4\n"}
    with pytest.raises(InputError, match=r"would drop data from b\.csv"):
        read(pack(files), skip_footer=1)


def test_a_fault_in_one_file_is_reported_with_that_file_and_its_row():
    files = {
        "a.csv": b"id,x,y,z\n1,1,5,1\n2,2,6,2\n",
        "b.csv": b"id,z,x\n3,3,3\n4,,4\n5,5,oops\n",
        "c.csv": b"id,x,y,z\n",
    }
    warnings = []
    table = read(pack(files), "*.csv", warn=warnings.append)
    assert "no rows: c.csv" in warnings[0] and "columns y" in warnings[1]
    faults = {"x": r"in b\.csv, 'oops' in row 4", "y": r"not in b\.csv", "z": r"row 3 of b\.csv"}
    for column, message in faults.items():
        with pytest.raises(InputError, match=message):
            table.numbers(column, "model", quiet)
    with pytest.raises(InputError, match=r"d\.csv has no rows"):
        read(pack(files | {"d.csv": b""}))


OTHERS = {
    "arrow": pa.Table.from_pandas,
    "arrow stream": lambda frame: pa.Table.from_pandas(frame).to_reader(),
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
}


@pytest.mark.parametrize("convert", OTHERS.values(), ids=OTHERS)
def test_every_function_gives_the_same_answer_for_another_librarys_frame(convert):
    people = households(24)
    people["y"] = people["age"] / 10 + np.sin(np.arange(24))
    ring = pd.DataFrame({"source": people["household"], "target": np.roll(people["household"], 1)})

    def answers(given):
        design = optrial.optimal_design(given(people[["age", "income"]]), runs=4)
        fit = optrial.fit_runs(given(people), "y", model="age")
        split = optrial.partition(given(people), id="household", model="age", draws=50)
        bound = optrial.variance_bound(given(people), split, id="household")
        effect = optrial.estimate_effect(bound, split.treated, given(people[["y"]]))
        linked = optrial.variance_bound(
            given(people),
            {"treated": 4},
            id="household",
            network=given(ring),
            contrast=["z == 1", "z == 0 and treated_neighbors == 0"],
        )
        return design.value, *fit.anova["F"], *split.treated, effect.estimate, linked.objective

    assert answers(convert) == pytest.approx(answers(lambda frame: frame))


def test_polars_and_arrow_types_arrive_whole():
    frame = pl.DataFrame(
        {
            "id": [2**62 + 1, None, 2**62 + 3],
            "site": pl.Series(["b", "a", None], dtype=pl.Categorical),
            "paid": [Decimal("1.500"), None, Decimal("-0.125")],
            "came": [True, None, False],
        }
    )
    found = frame_table(as_pandas(frame), "units", {"id": "id"}).frame
    assert found.astype(object).where(found.notna(), None).to_dict("list") == {
        "id": [str(2**62 + 1), None, str(2**62 + 3)],
        "site": ["b", "a", None],
        "paid": [1.5, None, -0.125],
        "came": [True, None, False],
    }
    assert as_pandas(frame["came"]).tolist() == [True, None, False]
    ids = [uuid.UUID(int=k + 2**100) for k in range(2)]
    table = pa.table({"id": pa.array([each.bytes for each in ids], pa.uuid())})
    assert frame_table(as_pandas(table), "units", {}).frame["id"].tolist() == list(map(str, ids))
