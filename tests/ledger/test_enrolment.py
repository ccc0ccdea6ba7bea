"""Permuted blocks, and arms that are closed or added part-way."""

import itertools
import shutil
from collections import Counter
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from enrolments import DRIFT_RUNS, SCHEMES, covered
from scipy import stats
from support import cli, households, write_spec

import optrial
from optrial.assign.core.randomizers.permuted_blocks import PermutedBlocks, _next_arm

pytestmark = pytest.mark.usefixtures("folder", "no_plots")
BLOCKS = {"units": "units.csv", "id": "household", "keep_earlier": True, "block_sizes": [4, 6]}
DRAWS = {"units": "units.csv", "id": "household", "keep_earlier": True, "model": "age"}
DRAWS |= {"draws": 120, "relaxations": [], "time_limit": 1}


def by_enumeration(ratios, sizes, length):
    """The probability of each sequence of arms."""
    found = Counter()

    def extend(arms, chance):
        if len(arms) >= length:
            found[arms[:length]] += chance
            return
        for size in sizes:
            block = np.repeat(range(len(ratios)), np.array(ratios) * size // sum(ratios)).tolist()
            orders = set(itertools.permutations(block))
            for order in orders:
                extend(arms + order, chance / len(sizes) / len(orders))

    extend((), 1.0)
    return found


@pytest.mark.parametrize(
    ("ratios", "sizes"), [([1, 1], [2, 4, 6]), ([2, 1], [3, 6]), ([1, 0, 1, 1], [3])]
)
def test_drawing_one_at_a_time_is_drawing_whole_blocks(ratios, sizes):
    blocks = PermutedBlocks(np.array(ratios), sizes)
    exact = by_enumeration(ratios, sizes, 7)
    for arms in itertools.product(range(len(ratios)), repeat=7):
        assert blocks.allows(arms) == (arms in exact)
    for arms, chance in exact.items():
        steps = [_next_arm(blocks._given(arms[:k]))[arms[k]] for k in range(7)]
        assert np.prod(steps) == pytest.approx(chance)
    realised = np.array(next(iter(exact)))
    table = blocks.table(realised, np.zeros(7, int), 60_000, np.random.default_rng(0))
    assert (table[0] == realised).all()
    for arm, ratio in enumerate(ratios):
        assert (table == arm).mean(axis=0) == pytest.approx(ratio / sum(ratios))
    counts = Counter(map(tuple, table[: len(table) // sum(ratios)].tolist()))
    expected = np.array(list(exact.values())) * counts.total()
    assert stats.chisquare([counts[arms] for arms in exact], expected).pvalue > 1e-3


def enrolled(count, assign, variance=None, **columns):
    households(count).assign(**columns).to_csv("units.csv", index=False)
    spec = {"seed": 1, "assign": assign} | ({} if variance is None else {"variance": variance})
    done = optrial.run(write_spec("trial.yaml", spec))
    return done, pd.read_csv(done.out / "assignment.csv")


def test_blocks_go_on_across_runs_within_strata_and_show_nothing():
    assign = BLOCKS | {"strata": "married"}
    given = []
    for count in (1, 2, 7, 8, 25, 60):
        done, table = enrolled(count, assign)
        assert table["treated"][: len(given)].tolist() == given
        given = table["treated"].tolist()
    blocks = PermutedBlocks(np.array([1, 1]), [4, 6])
    assert all(blocks.allows(own) for _, own in table.groupby("married")["treated"])
    assert (table["probability"] == 0.5).all()
    assert pd.read_csv("trial.ledger/ledger.csv")["probability"].eq(0.5).all()
    assert "new units were randomized in permuted blocks" in cli("run", "trial.yaml").stdout
    shown = {path.name: path.read_bytes() for path in done.out.iterdir()}
    assert b"block_sizes: concealed" in shown.pop("report.html")
    assert not any(b"block_size" in content or b"sizes" in content for content in shown.values())
    assert cli("verify").stdout.endswith("Verified.\n")


def test_neither_the_spec_nor_a_what_if_foretells_an_allocation():
    enrolled(4, BLOCKS)
    shutil.copytree(".", "copy")
    households(64).to_csv("units.csv", index=False)
    tried = optrial.run("trial.yaml", changes={"assign.time_limit": 5})
    tables = [pd.read_csv(tried.out / "assignment.csv"), enrolled(64, BLOCKS)[1]]
    with chdir("copy"):
        tables.append(enrolled(64, BLOCKS)[1])
    assert len({tuple(table["treated"]) for table in tables}) == 3


def test_whole_clusters_fill_the_blocks():
    assign = BLOCKS | {"clusters": "home", "treated_share": 0.3333, "block_sizes": [3]}
    for count in (5, 18):
        done, table = enrolled(count, assign, {} if count > 5 else None, home=np.arange(count) // 2)
    homes = table.groupby("home")["treated"]
    assert (homes.nunique() == 1).all() and done.result["variance"]["units"] == 18
    assert homes.first().to_numpy().reshape(3, 3).sum(axis=1).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("assign", "message"),
    [
        (BLOCKS | {"block_sizes": [4, 5]}, "multiple of 2"),
        (BLOCKS | {"draws": 100}, "`block_sizes` or `draws`"),
        (BLOCKS | {"keep_earlier": False}, "goes with `keep_earlier"),
        (BLOCKS | {"arms": {"usual": 0, "a": 1, "b": 1}}, "control and one other arm"),
        (
            DRAWS | {"keep_earlier": False, "arms": {"usual": 1, "a": 1, "b": 0}},
            "under `keep_earlier`",
        ),
        ({"units": "units.csv"}, "`model` is required"),
    ],
)
def test_settings_that_cannot_work(assign, message):
    with pytest.raises(optrial.InputError, match=message):
        enrolled(8, assign)


PERIODS = [
    (24, {"usual": 1, "letter": 1}),
    (25, {"usual": 1, "letter": 1, "visit": 1}),
    (49, {"usual": 1, "letter": 1, "visit": 1}),
    (72, {"usual": 1, "letter": 0, "visit": 1}),
]


@pytest.mark.parametrize(
    "assign", [BLOCKS | {"block_sizes": [6, 12]}, DRAWS], ids=["blocks", "draws"]
)
def test_an_arm_is_compared_only_with_the_controls_of_its_own_periods(assign):
    for count, arms in PERIODS:
        _, table = enrolled(count, assign | {"arms": arms})
    period = np.searchsorted([24, 49], table.index, side="right")
    assert "visit" not in set(table["arm"][:24]) and "letter" not in set(table["arm"][49:])
    gain = table["arm"].map({"usual": 0, "letter": 1, "visit": 2})
    y = 100 * period + gain + np.random.default_rng(0).normal(size=72) / 5
    households(72).assign(got=table["arm"], y=y).to_csv("units.csv", index=False)
    analysis = {"treatment": "got", "outcome": "y"}
    write_spec("trial.yaml", {"assign": assign | {"arms": arms}, "variance": analysis})
    assert "among the 49 units that arrived while" in cli("run", "trial.yaml").stderr
    effects = pd.read_csv("results/trial/effects.csv")
    assert effects["estimate"].tolist() == pytest.approx([1, 2], abs=0.25)
    assert (effects["std_error"] < 0.12).all() and effects["units"].tolist() == [49, 48]
    assert cli("verify").stdout.endswith("Verified.\n")


def test_an_added_arm_to_which_nobody_was_randomized_is_refused():
    assign = BLOCKS | {"block_sizes": [6], "arms": ["usual", "letter"]}
    _, table = enrolled(18, assign)
    given = [*table["arm"], *["usual", "letter", "visit"] * 2]
    units = households(24).assign(got=given, y=np.random.default_rng(0).normal(size=24))
    units.assign(pre=units["got"].where(units.index >= 18)).to_csv("units.csv", index=False)
    assign |= {"arms": ["usual", "letter", "visit"], "assigned": "pre"}
    analysis = {"treatment": "got", "outcome": "y", "unreachable": "drop"}
    with pytest.raises(optrial.InputError, match="no randomized comparison"):
        optrial.run(write_spec("trial.yaml", {"assign": assign, "variance": analysis}))


def test_arms_are_added_and_closed_without_draws_too():
    for count, arms in PERIODS:
        _, table = enrolled(count, DRAWS | {"draws": 0, "arms": arms})
    assert table["arm"][25:49].value_counts().tolist() == [8, 8, 8]
    assert "letter" not in set(table["arm"][49:]) and Path("trial.ledger/ledger.csv").exists()


@pytest.mark.long
@pytest.mark.parametrize("name", SCHEMES)
def test_intervals_cover_though_the_outcomes_drift(name):
    coverage, widths = covered(name, DRIFT_RUNS)
    assert coverage.min() >= 0.94 and widths.max() < 1.25
