"""Random design problems that cross region, constraint, criterion, prior, blocks and scale.

A problem is drawn in plain units, with u and v on [0, 1] and a category g of ±1. There its designs
are enumerated on a grid of quarters, by arithmetic that shares no code with optrial. It is then
stated twice, with other units, origins, labels and orders, and both answers must agree with that
arithmetic and with each other.
"""

import itertools
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

import optrial
from optrial.errors import InfeasibleError, InputError, NoSolutionError

# Each has its text, and a function that is at most 0 in its closure and below 0 if it is strict.
REGIONS = {
    "box": (None, lambda u, v, g: -1 + 0 * u),
    "wall": ("U + V <= 1.25", lambda u, v, g: u + v - 1.25),
    "strict wall": ("U + 2 * V < 2", lambda u, v, g: u + 2 * v - 2),
    "strict ends": ("0 < U < 0.75", lambda u, v, g: np.maximum(-u, u - 0.75)),
    "strict negation": ("not U - V >= 0.5", lambda u, v, g: u - v - 0.5),
    "equation": ("U + V == 1", lambda u, v, g: abs(u + v - 1)),
    "sliver": ("-0.001 <= U - V <= 0.001", lambda u, v, g: abs(u - v) - 0.001),
    "disc": ("U**2 + V**2 <= 1", lambda u, v, g: u * u + v * v - 1),
    "thin part": ("U <= 0.5 or V == 0.75", lambda u, v, g: np.minimum(u - 0.5, abs(v - 0.75))),
    "by level": ("g == HIGH or U >= 0.5", lambda u, v, g: np.where(g > 0, -1, 0.5 - u)),
    "guard": ("V >= 0.25 and U / V <= 2", lambda u, v, g: np.maximum(0.25 - v, u - 2 * v)),
}
FLAT = ("equation", "sliver")
# The keys of a constraint, and what a run adds to it.
COSTS = {
    "budget": ({"sum": "1 + 3 * U"}, "max", lambda u, v, g: 1 + 3 * u),
    "total": ({"sum": "U"}, "equals", lambda u, v, g: u),
    "own units": ({"sum": "x"}, "max", lambda u, v, g: u),
    "one setting": ({"where": "U == 0.25"}, "min", lambda u, v, g: abs(u - 0.25) < 1e-5),
    "few elsewhere": ({"where": "V != 0.75"}, "max", lambda u, v, g: abs(v - 0.75) > 1e-5),
    "one level": ({"where": "g == HIGH"}, "equals", lambda u, v, g: g > 0),
    "guarded cost": (
        {"sum": "1 / V", "where": "V >= 0.25"},
        "max",
        lambda u, v, g: (v >= 0.25 - 1e-14) / np.maximum(v, 0.1),
    ),
}
# The keys of a model, and its regressors at the rate k.
MODELS = {
    "line": ({"model": "I(U) + g"}, lambda u, v, g, k: [1, u, g]),
    "parabola": ({"model": "I(U) + I(U**2)"}, lambda u, v, g, k: [1, u, u * u]),
    "plane": ({"model": "I(U) + I(V)"}, lambda u, v, g, k: [1, u, v]),
    "coded": ({"model": "x + y", "coded": True}, lambda u, v, g, k: [1, 2 * u - 1, 2 * v - 1]),
    "decay": (
        {"mean": "a * exp(-k * U)"},
        lambda u, v, g, k: np.exp(-k * u) * np.array([u**0, -u]),
    ),
    "logistic": (
        {"model": "I(U)", "family": "binomial"},
        lambda u, v, g, k: np.array([u**0, u]) / (2 * np.cosh((k * u - 1) / 2)),
    ),
}
# Origins and lengths: plain, temperatures, years, timestamps, traces and huge amounts.
UNITS = [(0, 1), (-1, 2), (150, 50), (2020, 0.1), (1_700_000_000, 1000), (0, 1e-9), (0, 1e9)]
_MOST_DESIGNS = 6000


@dataclass
class Problem:
    region: str
    model: str
    criterion: str
    continuous: bool
    prior: bool
    runs: int
    blocks: dict | None
    hard: bool
    made: np.ndarray
    """The fixed runs' u, v and g."""
    limits: dict
    """The level of each constraint."""

    def grid(self, closed=False):
        """The quarters in the region, or in its closure."""
        quarters = np.arange(5) / 4
        points = np.array(list(itertools.product(quarters, quarters, [-1, 1])))
        excess = REGIONS[self.region][1](*points.T)
        return points[excess < 0 if "strict" in self.region and not closed else excess <= 0]

    def rows(self, points):
        """The regressors (the points' shape × nodes of the prior × terms), and their weights."""
        nodes, weights = np.polynomial.legendre.leggauss(12 if self.prior else 1)
        u, v, g, k = np.broadcast_arrays(*np.moveaxis(points, -1, 0)[..., None], 2 + nodes)
        rows = np.stack([own + 0 * u for own in MODELS[self.model][1](u, v, g, k)], axis=-1)
        fixed = self.blocks and self.blocks.get("fixed") and self.model != "decay"
        return rows[..., 1:] if fixed else rows, weights / 2

    def block_numbers(self):
        return (np.arange(self.runs) >= (self.runs + 1) // 2) * bool(self.blocks)

    def values(self, designs):
        """The criterion of each design (designs × runs × 3), or infinity."""
        precision = np.eye(self.runs)
        if self.blocks:
            same = self.block_numbers()[:, None] == self.block_numbers()
            shrink = 0 if self.blocks.get("fixed") else 1 / self.blocks["variance_ratio"]
            precision = precision - same / (same.sum(axis=1) + shrink)
        rows, weights = self.rows(designs)
        rows = rows.swapaxes(1, 2)
        information = rows.mT @ precision @ rows
        regular = (np.linalg.eigvalsh(information)[..., 0] > 1e-12).all(axis=1)
        information[~regular] = np.eye(rows.shape[-1])
        covariance = np.linalg.inv(information)
        variances = np.diagonal(covariance, axis1=2, axis2=3)
        if self.criterion == "D":
            each = np.linalg.slogdet(covariance)[1]
        elif self.criterion in ("I", "G"):
            listed = self.rows(self.grid())[0].transpose(1, 2, 0)
            predictions = (covariance @ listed * listed).sum(axis=2)
            each = predictions.sum(axis=2) if self.criterion == "I" else predictions.max(axis=2)
        else:
            each = {"A": variances.sum(2), "MV": variances.max(2), "c": variances[..., -1]}
            each = each[self.criterion]
        return np.where(regular, each @ weights, np.inf)

    def totals(self, name, designs):
        return COSTS[name][2](*np.moveaxis(designs, -1, 0)).sum(axis=-1)

    def meets(self, designs, tolerance=1e-12):
        holds = np.ones(len(designs), dtype=bool)
        for name, level in self.limits.items():
            excess = self.totals(name, designs) - level
            holds &= {"max": excess, "min": -excess, "equals": abs(excess)}[
                COSTS[name][1]
            ] <= tolerance
        return holds

    def designs(self, rng, closed=False):
        """Every design on the grid, or many at random."""
        points = self.grid(closed)
        new = self.runs - len(self.made)
        if len(points) ** new <= _MOST_DESIGNS:
            picks = np.array(list(itertools.product(range(len(points)), repeat=new)))
        else:
            picks = rng.integers(len(points), size=(_MOST_DESIGNS, new))
        designs = np.concatenate([np.tile(self.made, (len(picks), 1, 1)), points[picks]], axis=1)
        return designs[self.whole_plots_hold(designs)]

    def whole_plots_hold(self, designs):
        together = np.diff(self.block_numbers()) == 0
        return (np.diff(designs[..., 2])[:, together] == 0).all(axis=1) | (not self.hard)

    def best(self, rng, closed=False):
        """The value of a good design on the grid: the best of many, improved by exchanges."""
        points = self.grid(closed)
        designs = self.designs(rng, closed)
        best = np.inf
        while True:
            designs = designs[(self.meets(designs) | closed) & self.whole_plots_hold(designs)]
            values = self.values(designs)
            if not values.min(initial=np.inf) < best - 1e-12:
                return best
            best = values.min()
            designs = np.tile(designs[values.argmin()], (self.runs, len(points), 1, 1))
            for run in range(len(self.made), self.runs):
                designs[run, :, run] = points
            designs = designs.reshape(-1, self.runs, 3)


def random_problem(rng):
    def pick(options):
        return list(options)[rng.integers(len(options))]

    region = pick(REGIONS)
    continuous = rng.random() < 0.4
    unfit = ["plane", "coded"] if region in FLAT else [] if continuous else ["coded"]
    model = pick([name for name in MODELS if name not in unfit])
    prior = model in ("decay", "logistic") and rng.random() < 0.5
    blocks = pick([None, None, {"variance_ratio": pick([0.5, 4])}, {"fixed": True}])
    blocks = None if prior or model in ("decay", "logistic") else blocks
    criteria = ["D", "D", "A", "c"] + ["I"] * (not continuous)
    criteria += [] if prior or blocks else ["MV"] + ["G"] * (not continuous)
    hard = bool(blocks and "variance_ratio" in blocks and rng.random() < 0.4)
    runs = int(rng.integers(4, 6) if blocks else rng.integers(3, 6))
    nothing = np.zeros((0, 3))
    problem = Problem(
        region, model, pick(criteria), continuous, prior, runs, blocks, hard, nothing, {}
    )
    problem.made = rng.choice(problem.grid(), pick([0, 0, 1]))
    designs = problem.designs(rng)
    # One design meets all the constraints exactly, though it may be singular.
    marker = designs[rng.integers(len(designs))]
    for name in rng.choice(list(COSTS), pick([0, 1, 1, 2]), replace=False):
        problem.limits[str(name)] = float(problem.totals(name, marker))
    return problem


class Statement:
    """A problem in some user's units, labels and order."""

    def __init__(self, problem, rng):
        self.problem = problem
        self.rng = rng
        self.units = {name: UNITS[rng.integers(len(UNITS))] for name in "xy"}
        self.listed = not problem.continuous and rng.random() < 0.3
        # In a table of candidates, a column of numerals is a numeric factor.
        self.labels = [["a", "b"], ["wood", "gas"], ["1.10", "1.1"]][rng.integers(3 - self.listed)]
        self.rounding = max(4e-16 * origin / length for origin, length in self.units.values())
        self.accuracy = 1e-7 + 1000 * self.rounding

    def text(self, plain):
        names = {"U": "x", "V": "y"}

        def stated(match):
            origin, length = self.units[names[match[0]]]
            return f"(({names[match[0]]} - {origin!r}) / {length!r})"

        return re.sub(r"\b[UV]\b", stated, plain).replace("HIGH", repr(self.labels[1]))

    def table(self, points):
        columns = {
            name: origin + length * own
            for (name, (origin, length)), own in zip(self.units.items(), points.T, strict=False)
        }
        return pd.DataFrame(columns | {"g": np.where(points[:, 2] > 0, *self.labels[::-1])})

    def points(self, table):
        runs = table.loc[table.index.repeat(table["count"])]
        runs = runs.sort_values("block", kind="stable") if "block" in runs else runs
        plain = [(runs[name] - origin) / length for name, (origin, length) in self.units.items()]
        return np.column_stack([*plain, np.where(runs["g"] == self.labels[1], 1, -1)])

    def space(self):
        """The keys that say where runs may go."""
        problem = self.problem
        conditions = [REGIONS[problem.region][0]]
        factors = {"g": self.rng.permutation(self.labels).tolist()}
        for (name, (origin, length)), plain in zip(self.units.items(), "UV", strict=True):
            factors[name] = {"min": origin, "max": origin + length}
            if not problem.continuous:
                factors[name]["levels"] = 5
            elif problem.model != "coded" and self.rng.random() < 0.25:
                factors[name]["max"] = origin + 1e7 * length
                conditions.append(f"{plain} <= 1")
        where = " and ".join(f"({own})" for own in conditions if own)
        keys = {"where": self.text(where) or None}
        if not self.listed:
            order = self.rng.permutation(list(factors)).tolist()
            return keys | {"factors": {name: factors[name] for name in order}}
        quarters = np.arange(5) / 4
        points = self.rng.permutation(list(itertools.product(quarters, quarters, [-1, 1])))
        return keys | {"candidates": self.table(points), "max_replicates": problem.runs}

    def keywords(self):
        problem = self.problem
        keys = {"runs": problem.runs, "criterion": problem.criterion, "coding": "effect"}
        for key, given in MODELS[problem.model][0].items():
            keys[key] = self.text(given) if isinstance(given, str) else given
        rate = {"min": 1, "max": 3} if problem.prior else 2
        guesses = {"decay": {"a": 1, "k": rate}, "logistic": [-1, rate]}
        keys["parameters"] = guesses.get(problem.model)
        if problem.criterion == "c":
            keys["contrasts"] = np.eye(problem.rows(np.zeros(3))[0].shape[-1])[-1]
        if problem.blocks:
            keys["blocks"] = problem.blocks | {"count": 2}
            keys["hard_to_change"] = "g" if problem.hard else None
        if len(problem.made):
            keys["fixed_runs"] = self.table(problem.made).assign(block=1)
        keys["constraints"] = []
        for name, level in problem.limits.items():
            origin, length = self.units["x"]
            level = problem.runs * origin + length * level if name == "own units" else level
            texts = {key: self.text(plain) for key, plain in COSTS[name][0].items()}
            keys["constraints"].append(texts | {COSTS[name][1]: level})
        return keys | self.space()


def shorten_searches(monkeypatch):
    """What a search claims must be true however soon it gives up."""
    engines = "optrial.design.core.engines"
    for package in ("coordinate", "general"):
        monkeypatch.setattr(f"{engines}.{package}.search.STALL", 4)
    monkeypatch.setattr(f"{engines}.coordinate.chains._FIRST_EFFORT", 3e5)
    monkeypatch.setattr(f"{engines}.coordinate.relaxation._MOST_ROUNDS", 30)


def _solved(statement):
    """A problem that may not end in a proof gets a moment, and more only if it has no design."""
    keywords = statement.keywords()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        if statement.problem.continuous or statement.problem.prior:
            with suppress(NoSolutionError):
                return optrial.optimal_design(**keywords, time_limit=0.2)
        return optrial.optimal_design(**keywords)


def _checked(statement, best, closure):
    """The product's design, once plain arithmetic has confirmed it; None if there is none."""
    problem = statement.problem
    try:
        found = _solved(statement)
    except (InputError, NoSolutionError) as error:
        assert best == np.inf, f"a design is worth {best}, but: {error}"
        assert not (problem.continuous and isinstance(error, InfeasibleError)), error
        return None
    design = statement.points(found.table)
    scale = 1.0 if problem.criterion == "D" else found.value
    tolerance = statement.accuracy * scale
    excess = REGIONS[problem.region][1](*design.T).max()
    assert excess < 0 if "strict" in problem.region else excess <= 1e-9 + 10 * statement.rounding
    assert abs(design[:, :2] - 0.5).max() <= 0.5 + 1e-9 + 10 * statement.rounding
    assert problem.meets(design[None], statement.accuracy)[0], "a constraint is broken"
    assert problem.whole_plots_hold(design[None])[0]
    value = problem.values(design[None])[0]
    assert abs(found.value - value) <= tolerance * max(1, value), f"it is really worth {value}"
    assert not np.signbit(found.table[["x", "y"]][found.table[["x", "y"]] == 0].fillna(1)).any(
        axis=None
    )
    if found.bound is not None:
        assert found.bound <= min(best, closure) + tolerance, f"{found.bound} > {best}, {closure}"
        assert 0 <= found.efficiency <= 1
    assert found.value <= best + 2e-6 * scale + tolerance or found.status != "optimal"
    assert problem.continuous or problem.prior or found.status == "optimal"
    return found


def check_seed(seed):
    """Draw a problem, and check two statements of it."""
    rng = np.random.default_rng(seed)
    problem = random_problem(rng)
    best = problem.best(rng)
    # Designs come as near as one likes to the closure's, if no constraint stands in the way.
    closure = problem.best(rng, True) if problem.continuous and not problem.limits else np.inf
    statements = [Statement(problem, rng), Statement(problem, rng)]
    answers = [_checked(statement, best, closure) for statement in statements]
    if None not in answers:
        scale = 1.0 if problem.criterion == "D" else answers[0].value
        tolerance = sum(statement.accuracy for statement in statements) * scale
        for one, other in (answers, answers[::-1]):
            assert one.bound is None or one.bound <= other.value + tolerance
    return problem, best, answers
