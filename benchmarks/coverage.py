"""Do the default 95% intervals cover, and how wide are they beside the standard analysis?

The covariates are real. Each scenario has 25 fixed sets of simulated outcomes, used in turn, and
only the assignment is redrawn.
"""

import itertools
import tempfile
from contextlib import chdir
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse
from scipy import stats

import optrial
from benchmarks.common import show
from benchmarks.variance import SPILLOVER
from tests.enrolments import DRIFT_RUNS, SCHEMES, covered
from tests.standard import robust

RUNS, SETS = 1000, 25
SLOW_RUNS = 500
COLUMNS = ["age", "income", "married", "family_size", "has_ira"]
MODEL = " + ".join(COLUMNS)
HOUSEHOLDS = pd.read_csv(Path(__file__).parents[1] / "data/households.csv")
SHAPES = ("linear", "varying", "curved", "stepped")
ONE_EACH = {"blocks": "block", "treated": 1}


def potential(units, shape="linear", shared=0.0):
    """sets × 2 × units: treated, then control. The covariates explain half or more."""
    age, income, married = stats.zscore(units[COLUMNS[:3]].to_numpy(float)).T
    noise, extra = np.random.default_rng(len(units)).normal(size=(2, SETS, len(units)))
    trend = (age + income + married) / 2
    base = {
        "curved": trend + age * income - age**2 + noise / 2,
        "stepped": trend + 2 * (income > 0) + np.cos(3 * age) + noise / 2,
    }.get(shape, trend + noise) + shared
    if shape == "rare":
        return np.stack([base > 2.0, base > 2.3], axis=1) * 1.0
    gain = {"varying": income + extra / 2, "spread": 1.5 * base}.get(shape, 0)
    return np.stack([base + 1 + gain, base], axis=1) + 100


def score(analysis, table, outcomes, effect=lambda pair: np.mean(pair[0] - pair[1])):
    """Coverage and median width."""
    pairs = [outcomes[run % SETS] for run in range(len(table))]
    ends = [
        np.subtract(analysis(z, np.where(z, *pair)), effect(pair))
        for z, pair in zip(table, pairs, strict=True)
    ]
    low, high = np.transpose(ends)
    return np.mean((low <= 0) & (high >= 0)), np.median(high - low)


def ours(bound, z, y):
    return optrial.estimate_effect(bound, z, y).interval


def standard(z, y, beside=(), slopes=None, cluster=None):
    columns = [z, np.ones(len(z)), *beside]
    if slopes is not None:
        centred = slopes - slopes.mean(axis=0)
        columns += [centred, centred * z[:, None]]
    point, error, df = robust(np.column_stack(columns), y, cluster)
    return point + stats.t.ppf([0.025, 0.975], df) * error


def sampled(bound, count=RUNS):
    return bound._plans[0].experiment.randomization.sample(np.random.default_rng(1), count)


def balanced(units, treated):
    settings = {"model": MODEL, "draws": 2000, "relaxations": [], "time_limit": 1}
    return optrial.variance_bound(units, optrial.partition(units, treated=treated, **settings))


def _declared():
    """Name, units, design, settings, outcomes, and the standard analysis."""
    few, some, rng = HOUSEHOLDS.head(16), HOUSEHOLDS.head(50), np.random.default_rng(0)
    yield "4 of 16", few, {"treated": 4}, {}, potential(few), standard
    yield "15 of 50, unequal spread", some, {"treated": 15}, {}, potential(some, "spread"), standard
    lin, adjusting = partial(standard, slopes=some[COLUMNS].to_numpy()), {"model": MODEL}
    adjusting |= {"estimator": "lin", "simulation_draws": 200}
    yield "15 of 50, Lin", some, {"treated": 15}, adjusting, potential(some), lin
    many = HOUSEHOLDS.head(120)
    yield "30 of 120, rare events", many, {"treated": 30}, {}, potential(many, "rare"), standard
    for name, sizes in (("7 pairs", [2] * 7), ("blocks of 2 to 9", [2, 2, 3, 3, 4, 6, 7, 9])):
        block = np.repeat(np.arange(len(sizes)), sizes)
        units = HOUSEHOLDS.head(len(block)).sort_values("income").assign(block=block)
        fixed = partial(standard, beside=[block[:, None] == np.arange(1, len(sizes))])
        yield name, units, {"blocks": "block", "probability": 0.5}, {}, potential(units), fixed
    for count in (8, 20):
        site = np.repeat(np.arange(count), np.linspace(3, 12, count).astype(int))
        units, shared = HOUSEHOLDS.head(len(site)).assign(site=site), rng.normal(size=(SETS, count))
        design, cr2 = {"clusters": "site", "treated": count // 2}, partial(standard, cluster=site)
        outcomes = potential(units, shared=shared[:, site] / 2)
        yield f"{count} clusters of 3 to 12", units, design, {}, outcomes, cr2
    for name, graph in (
        ("a small world of 120", nx.watts_strogatz_graph(120, 4, 0.2, seed=0)),
        ("120 with hubs", nx.barabasi_albert_graph(120, 2, seed=0)),
    ):
        settings = {"network": nx.to_pandas_edgelist(graph), "contrast": SPILLOVER["contrast"]}
        yield name, many, {"treated": 24}, settings, potential(many), None


def _hard():
    site = np.repeat(np.arange(12), [30, 40] + [2, 3, 4, 5, 3] * 2)
    units = HOUSEHOLDS.head(len(site)).assign(site=site)
    outcomes, design = potential(units), {"clusters": "site", "treated": 6}
    outcomes[:, 0] += 2 * (site < 2)
    yield (
        "2 of 12 clusters hold 67%, and gain more",
        units,
        design,
        {},
        outcomes,
        partial(standard, cluster=site),
    )


def _smooth_spillover():
    ring = nx.to_pandas_edgelist(nx.cycle_graph(120))
    contrast = ["z == 0 and treated_neighbors > 0", "z == 0 and treated_neighbors == 0"]
    design = {"kind": "bernoulli", "probability": 0.5}
    units = pd.DataFrame(
        {"y": 2 * np.sin(np.arange(120) / 5) + np.random.default_rng(0).normal(size=120) / 3}
    )
    rehearsal = {"outcomes": ["y + 1", "y"], "draws": RUNS}
    found = optrial.variance_bound(
        units, design, network=ring, contrast=contrast, simulate=rehearsal
    )
    return ["spillover on a smooth ring of 120", f"{found.simulation['coverage'][0]:.1%}", "", ""]


def coverage():
    rows = []
    for name, units, design, settings, outcomes, peer in itertools.chain(_declared(), _hard()):
        bound = optrial.variance_bound(units, design, **settings)
        covered, width = score(partial(ours, bound), sampled(bound), outcomes)
        theirs, usual = score(peer, sampled(bound), outcomes) if peer else (None, None)
        rows.append(
            [name, f"{covered:.1%}", *([f"{theirs:.1%}", width / usual] if peer else ["", ""])]
        )
    for size, treated, shape in ((24, 12, "linear"), (100, 25, "linear"), (100, 25, "spread")):
        units = HOUSEHOLDS.head(size)
        bound, outcomes = balanced(units, treated), potential(units, shape)
        covered, width = score(partial(ours, bound), sampled(bound), outcomes)
        plain = sampled(optrial.variance_bound(size, {"treated": treated}))
        theirs, usual = score(partial(standard, slopes=units[COLUMNS].to_numpy()), plain, outcomes)
        name = f"draws, {treated} of {size}" + ", unequal spread" * (shape == "spread")
        rows.append([name, f"{covered:.1%}", f"{theirs:.1%}", width / usual])
    rows.append(_smooth_spillover())
    show("Coverage", ["design", "optrial", "standard", "width / standard's"], rows)


def rivals():
    rows = []
    for size in (40, 100):
        units = HOUSEHOLDS.head(size)
        x = units[COLUMNS].to_numpy()
        white, bound = np.linalg.qr(x - x.mean(axis=0))[0], balanced(units, size // 2)
        distances = np.linalg.norm(white[:, None] - white, axis=2) + 1e-6
        np.fill_diagonal(distances, 0)
        pair = np.argsort(np.ravel(list(nx.min_weight_matching(nx.Graph(distances))))) // 2
        paired = optrial.variance_bound(units.assign(pair=pair), {"blocks": "pair", "treated": 1})
        pool = sampled(optrial.variance_bound(size, {"treated": size // 2}), 100 * RUNS)
        best = pool[np.argsort(np.linalg.norm(pool @ white, axis=1))[:RUNS]]

        def paired_test(z, y, pair=pair):
            differences = np.bincount(pair, np.where(z, y, -y))
            return stats.ttest_1samp(differences, 0).confidence_interval()

        for shape in SHAPES:
            outcomes = potential(units, shape)
            covered, width = score(partial(ours, bound), sampled(bound), outcomes)
            others = (paired_test, sampled(paired)), (partial(standard, slopes=x), best)
            ratios = [width / score(*other, outcomes)[1] for other in others]
            rows.append([size, shape, f"{covered:.1%}", *ratios])
        rows.append([size, "geometric mean", "", *stats.gmean([row[3:] for row in rows[-4:]])])
    show("Rivals", ["units", "outcome", "covers", "width / pairs'", "/ rerandomization's"], rows)


def subgroups():
    units = HOUSEHOLDS.head(160).sort_values("income").reset_index(drop=True)
    units = units.assign(
        pair=units.index // 2, site=np.random.default_rng(0).integers(40, size=160)
    )
    x, outcomes = (
        np.column_stack([np.ones(160), units[["age", "income"]]]),
        potential(units, "varying"),
    )
    network = nx.to_pandas_edgelist(nx.watts_strogatz_graph(160, 2, 0.2, seed=0))
    spillover = {"network": network, "contrast": SPILLOVER["contrast"]}
    bounds = {
        "60 of 160": optrial.variance_bound(units, {"treated": 60}),
        "80 pairs": optrial.variance_bound(units, {"blocks": "pair", "treated": 1}),
        "40 clusters": optrial.variance_bound(units, {"clusters": "site", "probability": 0.5}),
        "draws, 80 of 160": balanced(units, 80),
        "draws, 50 of 160": balanced(units, 50),
        "a network": optrial.variance_bound(units, {"treated": 48}, **spillover),
    }
    rows = []
    for name, bound in bounds.items():
        hits = []
        for run, z in enumerate(sampled(bound)):
            gains = np.subtract(*(pair := outcomes[run % SETS]))
            truth = [
                *pd.Series(gains).groupby(units["married"]).mean(),
                *np.linalg.lstsq(x, gains)[0][1:],
            ]
            found = optrial.estimate_effect(
                bound, z, np.where(z, *pair), by="married", effect_model="age + income"
            )
            ends = pd.DataFrame(found._result["effects"]).iloc[[1, 2, 4, 5]]
            hits.append((ends["low"] <= truth) & (truth <= ends["high"]))
        rows.append([name, *(f"{share:.1%}" for share in np.mean(hits, axis=0))])
    show("Subgroups", ["design", "unmarried", "married", "age", "income"], rows)


def _attrition_designs():
    """Name, units, the randomization and its settings."""
    units = HOUSEHOLDS.head(120)
    by_income = np.argsort(np.argsort(units["income"].to_numpy()))
    fours = units.assign(block=by_income // 4)
    adjusted = {"estimator": "aipw", "model": "age + C(block)", "simulation_draws": 200}
    yield "30 blocks of 4", fours, {"blocks": "block", "treated": 2}, {}
    yield "the same, adjusted", fours, {"blocks": "block", "treated": 2}, adjusted
    yield "24 blocks of 5, one treated", units.assign(block=by_income // 5), ONE_EACH, {}
    mixed = units.assign(block=np.minimum(by_income // 2, 40))
    yield "40 pairs and a block of 40", mixed, {"blocks": "block", "probability": 0.5}, {}
    classes = units.assign(block=by_income // 12, room=by_income // 3)
    yield (
        "10 blocks of 4 clusters",
        classes,
        {"blocks": "block", "clusters": "room", "treated": 2},
        {},
    )
    strata = units.assign(block=by_income // 8)
    settings = {"model": "age", "strata": "block", "treated": 3, "draws": 2000, "time_limit": 1}
    yield "draws, 3 of 8 in 15 strata", strata, optrial.partition(strata, **settings), {}


def attrition():
    """The blocks' levels have thrice the spread of the noise, and the effect grows with income."""
    rows = []
    for name, units, design, settings in _attrition_designs():
        rng = np.random.default_rng(0)
        block = units["block"].to_numpy()
        levels = 3 * rng.normal(size=(SETS, block.max() + 1))[:, block]
        outcomes = potential(units, "varying", shared=levels)
        outcomes += np.where(rng.random((SETS, 1, len(units))) < 0.25, np.nan, 0.0)
        bound = optrial.variance_bound(units, design, **settings)

        def dropping(z, y, bound=bound):
            return optrial.estimate_effect(bound, z, y, missing_outcomes="drop").interval

        def fixed_effects(z, y, units=units, block=block):
            seen = ~np.isnan(y)
            beside = [block[seen, None] == np.unique(block[seen])[1:]]
            cluster = units["room"][seen] if "room" in units else None
            return standard(z[seen], y[seen], beside, cluster=cluster)

        def among_the_rest(pair):
            return np.nanmean(pair[0] - pair[1])

        covered, width = score(dropping, sampled(bound), outcomes, among_the_rest)
        theirs, usual = score(fixed_effects, sampled(bound), outcomes, among_the_rest)
        rows.append([name, f"{covered:.1%}", f"{theirs:.1%}", width / usual])
    show("Attrition", ["design", "optrial", "standard", "width / standard's"], rows)


def network_tables():
    """A table of coin flips, beside the same coins declared."""
    rows = []
    contrast = ["z == 0 and treated_neighbors > 0", "z == 0 and treated_neighbors == 0"]
    for size, draws in ((500, 2000), (500, 200), (3000, 2000)):
        graph = nx.barabasi_albert_graph(size, 2, seed=0)
        rng = np.random.default_rng(0)
        links = nx.to_scipy_sparse_array(graph) + scipy.sparse.eye_array(size)
        noise = rng.normal(size=(SETS, size))
        smooth = stats.zscore(noise @ links / np.sqrt(links.sum(axis=0)), axis=1)
        outcomes = np.stack([smooth + 1, smooth], axis=1)
        table = rng.random((draws, size)) < 0.15
        exposed = (table @ nx.to_scipy_sparse_array(graph)) > 0
        settings = {"network": nx.to_pandas_edgelist(graph), "contrast": contrast}
        row = [f"{size:,}", f"{draws:,}"]
        widths = []
        for design in (table, {"kind": "bernoulli", "probability": 0.15}):
            bound = optrial.variance_bound(size, design, unreachable="drop", **settings)
            ends = [
                ours(bound, table[run % draws], np.where(exposed[run % draws], *outcomes[run % 23]))
                for run in range(SLOW_RUNS)
            ]
            low, high = np.transpose(ends)
            row.append(f"{np.mean((low <= 1) & (high >= 1)):.1%}")
            widths.append(np.median(high - low))
        rows.append([*row, widths[0] / widths[1]])
    show("Tables on a network", ["units", "draws", "table", "declared", "width / declared"], rows)


def waves():
    rows = []
    for name, sizes, shares in (
        ("40, 30 and 50", [40, 30, 50], [0.5] * 3),
        ("the same, at shares 0.3, 0.5 and 0.25", [40, 30, 50], [0.3, 0.5, 0.25]),
        ("20, 5 and 7", [20, 5, 7], [0.5] * 3),
        ("20, then 20 lone arrivals, at 0.4", [20] + [1] * 20, [0.4] * 21),
    ):
        units = HOUSEHOLDS.head(sum(sizes))
        assign = {"units": "units.csv", "id": "household", "model": "age + income", "draws": 2000}
        assign |= {"keep_earlier": True, "relaxations": [], "time_limit": 0.2}
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            for count, share in zip(np.cumsum(sizes), shares, strict=True):
                units.head(count).to_csv("units.csv", index=False)
                optrial.run(spec := {"assign": assign | {"treated_share": share}})
            found = []
            for treated, control in potential(units, "linear")[:10]:
                units.assign(a=treated, b=control).to_csv("units.csv", index=False)
                rehearsal = {"simulate": {"outcomes": ["a", "b"], "draws": 200}}
                done = optrial.run(spec | {"variance": rehearsal})
                found.append(done.result["variance"]["simulation"][0])
        mean = pd.DataFrame(found).mean(numeric_only=True)
        rows.append(
            [name, f"{mean['coverage']:.1%}", mean["width"] / 3.92 / mean["true_std_error"]]
        )
    show("Waves", ["waves", "covers", "width / ideal"], rows)


def permuted_blocks():
    rows = []
    for name in SCHEMES:
        shares, widths = covered(name, DRIFT_RUNS)
        rows.append(
            [
                name,
                *(
                    " and ".join(map(form.format, own))
                    for form, own in (("{:.1%}", shares), ("{:.2f}", widths))
                ),
            ]
        )
    show("Permuted blocks", ["enrolment", "covers", "width / ideal"], rows)


BENCHMARKS = [coverage, rivals, subgroups, attrition, network_tables, waves, permuted_blocks]
