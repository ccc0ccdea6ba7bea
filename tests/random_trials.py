"""Random trials that cross randomization, estimator, attrition, subgroups, arms, waves and labels.

`check_trial` holds each against plain arithmetic, and against changes that must not matter.
`check_measures` then holds the other measures and the contrasts against those differences.
"""

import math
import warnings
from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import optrial
from optrial.tables.units import Enrolment, WaveDraws
from optrial.variance.steps import form

KINDS = ["complete", "coins", "blocks", "pairs", "clusters", "clusters in blocks", "draws", "waves"]
WEIGHTED = ["hajek", "horvitz_thompson", "aipw"]
LABELS = [
    lambda k: f"{k // 3 + 1}.1" + "0" * (k % 3),  # 1.1, 1.10 and 1.100 are three labels
    lambda k: f"{k + 1:03}",
    lambda k: str(2**62 + k),
    lambda k: f"{10 ** (k % 2 * 3) * (k // 2 + 1)}" + "e3" * (1 - k % 2),  # 1e3 and 1000
    lambda k: f"{k}{'a' * (k == 2)}",
    lambda k: f"Site {'é' * (k + 1)}",
]
ARM_NAMES = [["usual", "letter", "visit"], ["1.1", "1.10", "1.100"], ["0", "10", "5"]]
FIGURES = ["estimate", "std_error", "df"]


@dataclass(frozen=True)
class Trial:
    kind: str
    units: pd.DataFrame
    """`block`, `cluster`, `group` and `arm` count from 0. The first arm is the control."""
    draws: np.ndarray
    estimator: str
    model: str
    subgroups: bool
    dense: bool
    labels: int = 0

    @property
    def arms(self):
        return self.units["arm"].max() + 1


def random_trial(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    arms = 2 if kind in ("coins", "pairs") else rng.choice([2, 2, 3])
    if kind == "pairs":
        sizes = np.array([2] * rng.integers(6, 16) + [12] * rng.integers(2))
    elif kind in ("complete", "coins", "clusters"):
        sizes = rng.integers(14, 30, 1)
    else:
        sizes = rng.integers(arms, 4 * arms + 1, rng.integers(3, 8))
    block = np.repeat(np.arange(len(sizes)), sizes)
    dealt = np.concatenate([_dealt(size, arms, rng) for size in sizes])
    draws = _rotations(block, dealt, rng) if kind in ("draws", "waves") else None
    arm = dealt[np.argsort(block + rng.random(len(block)))] if draws is None else draws[0]
    members = np.ones(len(block), int)
    if "clusters" in kind:
        members = rng.integers(1, 4, len(block)) if rng.random() < 0.5 else members * 3
    cluster = np.repeat(np.arange(len(block)), members)
    x = rng.normal(size=len(cluster))
    units = pd.DataFrame({"block": block[cluster], "cluster": cluster, "arm": arm[cluster], "x": x})
    units["group"] = rng.choice(3, len(x), p=[0.7, 0.25, 0.05])
    level = 5 * rng.normal(size=len(sizes))[units["block"]]
    y = level + x + units["arm"] * (1 + x / 2) + rng.normal(size=len(x))
    units["y"] = y.where(rng.random(len(x)) >= rng.choice([0, 0.05, 0.25, 0.5]))
    even = len(sizes) == 1 or kind == "pairs"
    estimator = rng.choice(WEIGHTED + ["difference_in_means", "lin", "ols"] * even)
    models = ["x", "x + C(block)"] if len(sizes) > 1 else ["x"]
    model = rng.choice(models) if estimator in ("aipw", "lin", "ols") else "1"
    dense = arms == 2 and len(units) <= 40 and rng.random() < 0.3
    labels = rng.integers(len(LABELS))
    return Trial(kind, units, draws, str(estimator), str(model), rng.random() < 0.5, dense, labels)


def _dealt(size, arms, rng):
    """Every arm at least once. Large blocks may be lopsided."""
    arm = np.arange(size) % arms
    if size >= 3 * arms and size != 12 and rng.random() < 0.5:
        arm[2 * arms :] = 0
    return arm


def _rotations(block, dealt, rng):
    """A table in which each unit has exactly its block's share of every arm."""
    columns = []
    length = math.lcm(*np.bincount(block))
    length *= -(-120 // length)
    for own in np.split(dealt, np.cumsum(np.bincount(block))[:-1]):
        starts = rng.permuted(np.tile(own, (length // len(own), 1)), axis=1)
        turned = np.vstack([np.roll(starts, shift, axis=1) for shift in range(len(own))])
        columns.append(rng.permutation(turned))
    return np.hstack(columns)


@dataclass
class Assignment:
    """What `assign` hands on, for a table of our own."""

    _table_of_draws: object
    _enrolment: Enrolment


def _randomization(trial, ids, names):
    if trial.kind == "coins":
        return {"kind": "bernoulli", "probability": 0.5}
    if trial.draws is None:
        blocks = {"blocks": "block"} if trial.units["block"].any() else {}
        return blocks | ({"clusters": "cluster"} if "clusters" in trial.kind else {})
    block = trial.units["block"].to_numpy()
    table = trial.draws.astype(np.int8)
    if trial.kind == "waves":
        waves = [table[:, block == wave] for wave in range(block.max() + 1)]
        table = WaveDraws(block, waves, table[0])
    strata = block * (trial.kind == "draws")
    return Assignment(table, Enrolment(ids, "id", np.ones(len(ids), bool), None, names, strata))


def analysed(trial, outcome="y", **keys):
    """The effects by arm and subgroup, and the warnings. A contrast's arm is −1."""
    label = LABELS[trial.labels]
    names = ARM_NAMES[trial.labels % len(ARM_NAMES)][: trial.arms]
    frame = trial.units.assign(
        id=[f"P{k}" for k in trial.units.index],
        arm=[names[k] for k in trial.units["arm"]],
        **{name: trial.units[name].map(label) for name in ("block", "cluster", "group")},
    )
    with (
        mock.patch.object(form, "_UNITS", 500 * trial.dense),
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        bound = optrial.variance_bound(
            frame,
            _randomization(trial, list(frame["id"]), names),
            treatment="arm",
            control=names[0],
            estimator=trial.estimator,
            model=trial.model,
            simulation_draws=200,
        )
        by = "group" if trial.subgroups else None
        if contrast := keys.pop("contrast", None):
            keys["comparisons"] = {"contrast": dict(zip(names, contrast, strict=False))}
        effect = optrial.estimate_effect(
            bound, "arm", outcome, missing_outcomes="drop", by=by, **keys
        )
        table = effect._tabulate.func(None)  # without the randomization tests, which are sampled
    groups = {"": -1} | {f"group={label(k)}": k for k in range(3)}
    table.index = [
        table["arm"].map(lambda arm: names.index(arm) if arm in names else -1),
        table["group"].map(groups.__getitem__),
    ]
    return table.sort_index(), effect.warnings


def _chance_of_both_arms(size, first, second, remaining):
    def lacking(count):
        return math.comb(size - count, remaining) / math.comb(size, remaining)

    return 1 - lacking(first) - lacking(second) + lacking(first + second)


def by_hand(trial, arm, group):
    """The estimate without covariates, whether it is within blocks, and any Neyman's error."""
    units = trial.units
    clusters = units.drop_duplicates("cluster")
    counted = units[units["y"].notna() & ((units["group"] == group) | (group < 0))]
    rows = []
    for block, own in counted.groupby("block"):
        dealt = clusters.loc[clusters["block"] == block, "arm"]
        left = own["cluster"].nunique()
        counts = (dealt == arm).sum(), (dealt == 0).sum()
        chance = _chance_of_both_arms(len(dealt), *counts, left)
        partial = len(own) < (units["block"] == block).sum()
        both = {arm, 0} <= set(own["arm"])
        rows.append((block, len(dealt), len(own), round(chance, 12), both, partial, *counts))
    columns = ["block", "size", "units", "chance", "both", "partial", arm, 0]
    blocks = pd.DataFrame(rows, columns=columns).set_index("block")
    share = blocks["chance"] @ blocks["units"] / max(len(counted), 1)
    least = 1 / 2 if group < 0 else 2 / 3
    if abs(share - least) < 1e-9:
        return None, False, None
    within = units["block"].any() and blocks["partial"].any() and blocks["both"].any()
    if not within or share < least:
        return _across_blocks(trial, counted, blocks, arm), False, None
    estimate, error = _within_blocks(units, counted, blocks, arm, restore=group < 0)
    return estimate, True, error


def _across_blocks(trial, counted, blocks, arm):
    means = []
    for side in (arm, 0):
        own = counted[counted["arm"] == side]
        weights = own["block"].map(blocks["size"] / blocks[side])
        weights = 0 * weights + 2 if trial.kind == "coins" else weights
        total = len(counted) if trial.estimator == "horvitz_thompson" else weights.sum()
        means.append(weights @ own["y"] / total if total else np.nan)
    return means[0] - means[1]


def _within_blocks(units, counted, blocks, arm, restore):
    alike = blocks.groupby("size")["units"].transform("sum")
    comparable = (blocks["units"] * (blocks["chance"] > 0)).groupby(blocks["size"]).transform("sum")
    weight = (blocks["units"] * alike / comparable / blocks["chance"])[blocks["both"]]
    each = counted.groupby("cluster").agg(
        block=("block", "first"), arm=("arm", "first"), y=("y", "mean"), size=("y", "size")
    )
    if restore:
        each["size"] = units["cluster"].value_counts()
    each = each[each["block"].isin(weight.index)]
    each["size"] /= each.groupby("block")["size"].transform("mean")
    each["weight"] = each["block"].map(weight) * each["size"]
    each["weight"] /= each.groupby(["block", "arm"])["y"].transform("size")
    sides = [each[each["arm"] == side] for side in (arm, 0)]
    first, second = (np.average(side["y"], weights=side["weight"]) for side in sides)
    cells = pd.concat(sides).groupby(["block", "arm"])["y"]
    plain = cells.size().min() > 1 and blocks["chance"][weight.index].min() > 0.95
    variances = (cells.var() / cells.size()).groupby("block").sum()
    error = np.sqrt(variances @ (weight / weight.sum()) ** 2)
    return first - second, error if plain and units["cluster"].is_unique else None


def _same(found, expected, what):
    for figure in FIGURES:
        assert found[figure].to_numpy() == pytest.approx(
            expected[figure].to_numpy(), rel=1e-5, abs=1e-7, nan_ok=True
        ), f"{what} changed `{figure}`"


def _changed(trial, **columns):
    return replace(trial, units=trial.units.assign(**columns))


def check_trial(seed):
    """Returns how many of its rows were compared within blocks."""
    trial = random_trial(seed)
    units = trial.units
    try:
        table, said = analysed(trial)
    except optrial.InputError as error:
        assert units["y"].groupby(units["arm"]).count().iloc[:2].min() == 0, error
        return 0
    unexplained = table["std_error"].isna() | (table["std_error"] < 1e-6)
    assert not unexplained.any() or any("few" in text or "no width" in text for text in said)

    within = pd.Series(False, table.index)
    for (arm, group), row in table.iterrows():
        estimate, within[arm, group], error = by_hand(trial, arm, group)
        if trial.model == "1" and estimate is not None:
            assert row["estimate"] == pytest.approx(estimate, nan_ok=True), (arm, group)
            if error is not None and trial.draws is None:
                assert row["std_error"] == pytest.approx(error), (arm, group)

    rng = np.random.default_rng(seed)
    order = rng.permutation(len(units))
    moved = replace(
        trial,
        units=units.iloc[order].assign(x=1e4 + 37 * units["x"]),
        draws=None if trial.draws is None else trial.draws[:, order],
        labels=(trial.labels + 1) % len(LABELS),
    )
    # With a column for each block, an arm that lacks a block has no single least-squares fit.
    determined = within | ("block" not in trial.model)
    _same(analysed(moved)[0][determined], table[determined], "relabelling and reordering")

    even = units["cluster"].value_counts().nunique() == 1
    everyone = table.index.get_level_values(1) < 0
    whole = units["y"].notna().all() and trial.model == "1" and units["block"].any()
    cancels = (within | (whole & everyone)) & even & (everyone | units["cluster"].is_unique)
    if cancels.any():
        shift = 100 * rng.normal(size=units["block"].max() + 1)[units["block"]]
        _same(
            analysed(_changed(trial, y=units["y"] + shift))[0][cancels], table[cancels], "a level"
        )

    if trial.estimator != "horvitz_thompson" and trial.arms == 2:
        scaled = analysed(_changed(trial, y=1000 * units["y"] + 500 * units["arm"]))[0]
        scaled["estimate"] -= 500
        scaled[["estimate", "std_error"]] /= 1000
        _same(scaled, table, "the outcome's unit, or a constant effect,")
    return int(within.sum())


def _where_both(found, expected, what, figures=FIGURES):
    """Compares the rows for which both have an interval, and counts them."""
    rows = found.dropna(subset="low").index.intersection(expected.dropna(subset="low").index)
    for figure in figures:
        assert found[figure][rows].to_numpy() == pytest.approx(
            expected[figure][rows].to_numpy(), rel=1e-5, abs=1e-7
        ), f"{what}: `{figure}`"
    return len(rows)


def _of(table, measure):
    return table[table["measure"] == measure]


def check_measures(seed):
    """Returns how many rows were compared."""
    trial = random_trial(seed)
    if trial.estimator == "horvitz_thompson":
        trial = replace(trial, estimator="hajek")
    rng, size = np.random.default_rng(seed), len(trial.units)
    treated = trial.units["arm"] > 0
    trial = _changed(
        trial,
        y=trial.units["y"] + 100,
        took=np.where(treated, rng.random(size) < 0.8, rng.random(size) < 0.1),
        treated=treated,
        w=rng.lognormal(size=size) * (rng.random(size) > 0.1),
        seen=(rng.random(size) < 0.7) + 0 * trial.units["y"],
    )
    if trial.units.dropna().groupby("arm").size().reindex(range(trial.arms)).fillna(0).min() < 2:
        return 0
    plain = analysed(trial)[0]
    means = ["estimate", "arm_mean", "versus_mean"]
    assert (plain["arm_mean"] - plain["versus_mean"]).to_numpy() == pytest.approx(
        plain["estimate"].to_numpy(), nan_ok=True
    )

    table = analysed(trial, measure=["ratio"], received="treated")[0]
    expected = plain.assign(estimate=plain["arm_mean"] / plain["versus_mean"])
    compared = _where_both(_of(table, "ratio"), expected, "a ratio", means)
    # Under shared slopes, other measures take those out before the variance does.
    figures = FIGURES if trial.estimator != "ols" and trial.draws is None else ["estimate"]
    compared += _where_both(_of(table, "complier"), plain, "full compliance", figures)

    halved = plain.assign(estimate=plain["estimate"] / 2, std_error=plain["std_error"] / 2)
    if trial.units.dropna().groupby(["arm", "block"])["cluster"].nunique().min() > 1:
        compared += _where_both(analysed(trial, per="2")[0], halved, "`per`", figures[:2])

    table = analysed(trial, event="y > 0", horizon=1000)[0]
    many = _of(table, "restricted_mean")
    compared += _where_both(many, plain, "uncensored times", means)

    table = analysed(trial, contrast=[-1, 1])[0]
    pairwise = plain.loc[[1]].rename({1: -1}, level=0)
    compared += _where_both(table.loc[[-1]], pairwise, "a contrast of two arms")

    contrast = {"contrast": [-1, 0.5, 0.5]} if trial.arms == 3 else {}
    for keys in (
        {
            "outcome": "y > 101",
            "measure": ["difference", "ratio", "odds_ratio"],
            "received": "took",
        },
        {"outcome": "floor(max(y - 100, 0))", "per": "w", "measure": ["difference", "ratio"]},
        {"outcome": "ceil(y - 60)", "event": "seen", "weights": "w"},
        {"outcome": "ceil(y - 60)", "event": "seen", "horizon": 38, "planned_events": 100},
    ):
        _check_honesty(trial, keys | contrast)
    return compared


def _check_honesty(trial, keys):
    """Each row has an interval of some width around its estimate, or else an explanation."""
    try:
        table, said = analysed(trial, **keys)
    except optrial.InputError as error:
        assert "There is no estimate" in str(error), error
        return
    assert (table["estimate"].isna() == (table["note"] != "")).all()
    found = table.dropna(subset="estimate")
    assert np.isfinite(found["estimate"]).all()
    sound = (found["low"] < found["estimate"] - 1e-6 * found["estimate"].abs()) & (
        found["high"] > found["estimate"]
    )
    assert sound.all() or any("few" in text or "no width" in text for text in said)
