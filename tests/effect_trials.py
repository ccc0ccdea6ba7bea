"""Simulated trials for every measure of effect under every design.

The potential outcomes are fixed, and only the assignment is redrawn. Each true value is computed
from them here, without optrial.
"""

import warnings
from dataclasses import dataclass
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import optrial
from optrial.tables.units import Enrolment, WaveDraws
from optrial.variance.steps import form

SIZE, SETS, HORIZON = 240, 25, 1.5
DESIGNS = ["one in four", "Lin", "OLS", "attrition", "clusters", "draws", "waves", "network"]
CELLS = ["N/N", "N/Y", "Y/N", "Y/Y"]
RNG = np.random.default_rng(0)
X = RNG.normal(size=SIZE)
BLOCK = np.argsort(np.argsort(X)) // 8
UNITS = pd.DataFrame({"id": map(str, range(SIZE)), "x": X, "block": BLOCK})
UNITS["site"] = np.argsort(np.argsort(X)) // 4
LEVELS = (X + RNG.normal(size=(SETS, SIZE))) / np.sqrt(2)
"""A standard normal prognosis, of which x explains half."""


@dataclass
class _Assignment:
    _table_of_draws: object
    _enrolment: Enrolment


def _dealt(groups, pattern, count, rng):
    """Assignments that give each group's units the arms in the proportions of `pattern`."""
    table = np.zeros((count, len(groups)), np.int8)
    for group in np.unique(groups):
        arms = np.resize(pattern, np.sum(groups == group))
        table[:, groups == group] = rng.permuted(np.tile(arms, (count, 1)), axis=1)
    return table


def _rerandomized(x, arms, rng):
    """The tenth of many assignments that balance x best, each with its arms in every rotation."""
    pool = _dealt(np.zeros(len(x)), range(arms), 20_000 // arms, rng)
    imbalance = sum(((pool == arm) @ (x - x.mean())) ** 2 for arm in range(arms))
    best = pool[np.argsort(imbalance)[: len(pool) // 10]]
    return np.vstack([(best + turn) % arms for turn in range(arms)]).astype(np.int8)


@cache
def designed(design, arms=2):
    """The bound, and 2,000 assignments."""
    rng, names = np.random.default_rng(1), CELLS if arms == 4 else ["0", "1"]
    lopsided = design in ("one in four", "OLS")
    pattern = [0, 0, *range(arms)] if lopsided else list(range(arms))
    groups = BLOCK if design == "attrition" else np.zeros(SIZE)
    table, randomization, keys = _dealt(groups, pattern, 2000, rng), {}, {}
    if design in ("Lin", "OLS"):
        keys = {"estimator": design.lower(), "model": "x"}
    elif design == "attrition":
        randomization = {"blocks": "block"}
    elif design == "clusters":
        table = _dealt(np.zeros(SIZE // 4), pattern, 2000, rng)[:, UNITS["site"]]
        randomization = {"clusters": "site"}
    elif design in ("draws", "waves"):
        wave = np.arange(SIZE) * (3 if design == "waves" else 1) // SIZE
        tables = [_rerandomized(X[wave == k], arms, rng) for k in np.unique(wave)]
        table = np.hstack([rng.permutation(each) for each in tables])
        draws = WaveDraws(wave, tables, table[0]) if design == "waves" else table
        enrolment = Enrolment(list(UNITS["id"]), "id", np.ones(SIZE, bool), X[:, None], names)
        randomization = _Assignment(draws, enrolment)
    elif design == "network":
        ends = np.arange(0, SIZE, 2)
        edges = pd.DataFrame({"source": ends, "target": ends + 1})
        keys = {"network": edges, "contrast": ["z == 1", "z == 0 and treated_neighbors == 0"]}
        table = _dealt(groups, [0] * (2 * arms - 3) + list(range(arms)), 2000, rng)
    with mock.patch.multiple(form, _UNITS=0, _LINKED_UNITS=0):
        bound = optrial.variance_bound(
            UNITS, randomization, treatment=np.array(names)[table[0]], control=names[0], **keys
        )
    return bound, table


def kaplan_meier(times, events):
    """Survival at the horizon and the restricted mean, for times without ties."""
    order = np.argsort(times)
    curve = np.cumprod(1 - events[order] / np.arange(len(times), 0, -1))
    steps = np.diff(np.minimum(times[order], HORIZON), prepend=0, append=HORIZON)
    return curve[times[order] <= HORIZON][-1], steps @ np.append(1, curve)


def cox(times, events, treated_share):
    """The log hazard ratio if every unit were in both arms, in these shares. Control is first."""
    order = np.argsort(-times.ravel())
    z = np.repeat([0, 1], times.shape[1])[order]
    weights = np.where(z, treated_share, 1 - treated_share)

    def score(log_ratio):
        risk = weights * np.exp(log_ratio * z)
        return (weights * events.ravel()[order]) @ (z - np.cumsum(risk * z) / np.cumsum(risk))

    return optimize.brentq(score, -5, 5)


def _risks(u, rng, share):
    y = 1.0 * np.array([u > 0.9, u > 0.6])
    logs = np.log(y.mean(axis=1)), special.logit(y.mean(axis=1))
    truths = dict(zip(("ratio", "odds_ratio"), np.exp(np.diff(logs)[:, 0]), strict=True))
    return {"outcome": y, "measure": list(truths)}, truths


def _rare(u, rng, share):
    """The control has eight events in all, and treatment prevents half."""
    y = 1.0 * np.array([u >= np.sort(u)[-8], u >= np.sort(u)[-4]])
    return {"outcome": y, "measure": "ratio"}, {"ratio": 0.5}


def _spending(u, rng, share):
    """Ten units buy anything, in uneven amounts, and treatment changes nothing."""
    y = np.round(rng.lognormal(4, 0.8, SIZE)) * (u >= np.sort(u)[-10])
    truths = {"difference": 0.0, "ratio": 1.0}
    return {"outcome": np.array([y, y]), "measure": list(truths)}, truths


def _rates(u, rng, share):
    days = rng.gamma(2, 1, SIZE)
    y = rng.poisson(days * np.exp(u / 2) * np.array([[1], [0.7]])) * 1.0
    rates = y.sum(axis=1) / days.sum()
    truths = {"difference": rates[1] - rates[0], "ratio": rates[1] / rates[0]}
    return {"outcome": y, "per": days, "measure": list(truths)}, truths


def _weights(u, rng, share):
    weights = rng.lognormal(0, 1, SIZE)
    y = np.array([u, u + 0.2 * np.log(weights) + 1])
    truth = np.average(y[1] - y[0], weights=weights)
    return {"outcome": y, "weights": weights}, {"difference": truth}


def _compliers(u, rng, share, intercept=0.4):
    """Those who comply would have fared better anyway."""
    complies = rng.random(SIZE) < special.expit(intercept + u)
    took = np.array([u > 1.3, (u > 1.3) | complies])
    return {"outcome": u + took, "received": took}, {"complier": 1.0}


def _weak_compliers(u, rng, share):
    return _compliers(u, rng, share, intercept=-1.8)


def _times(u, rng, share):
    time, end = -np.log(stats.norm.sf(u)) * np.array([[1.0], [1.5]]), 4 * rng.random(SIZE)
    followed, events = np.minimum(time, end), time <= end
    survival, mean = np.diff([*map(kaplan_meier, followed, events)], axis=0)[0]
    truths = {"hazard_ratio": np.exp(cox(followed, events, share))}
    truths |= {"survival": survival, "restricted_mean": mean}
    return {"outcome": followed, "event": events, "horizon": HORIZON}, truths


def _factorial(u, rng, share):
    """The arms differ in their slopes and their spread."""
    y = np.array([u, u + 0.5, 1.5 * u + 1, u + 2 + rng.normal(size=SIZE)])
    nn, ny, yn, yy = y.mean(axis=1)
    return {"outcome": y}, {"a": (yn + yy - nn - ny) / 2, "a:b": yy - yn - ny + nn}


def _factorial_risks(u, rng, share):
    y = 1.0 * (u > np.array([[0.6], [0.4], [0.2], [-0.2]]))
    nn, ny, yn, yy = y.mean(axis=1)
    truths = {"a": (yn + yy) / (nn + ny), "a:b": yy * nn / (yn * ny)}
    return {"outcome": y, "measure": "ratio"}, truths


OUTCOMES = {
    "risks": _risks,
    "rare events": _rare,
    "rare spending": _spending,
    "rates": _rates,
    "survey weights": _weights,
    "compliers": _compliers,
    "weak compliance": _weak_compliers,
    "times": _times,
    "factorial": _factorial,
    "factorial risks": _factorial_risks,
}


def coverage(kind, design, runs):
    """For each effect: the share of intervals that cover, and their median width over the ideal.

    The ideal interval knows the estimate's true spread. A run without an interval is left out, and
    the share of those is the third figure.
    """
    factorial = kind.startswith("factorial")
    bound, table = designed(design, 4 if factorial else 2)
    rng, everyone = np.random.default_rng(2), np.arange(SIZE)
    treated = np.mean(table > 0)
    share = 1 / (1 + (1 - treated) ** (1 + (design == "network")) / treated)
    worlds = [OUTCOMES[kind](u, rng, share) for u in LEVELS]
    errors = {name: [] for name in worlds[0][1]}
    for run, arms in enumerate(table[:runs]):
        potential, truths = worlds[run % SETS]
        keys = {k: v[arms, everyone] if np.ndim(v) == 2 else v for k, v in potential.items()}
        if design == "attrition":
            keys["outcome"] = np.where(rng.random(SIZE) < 0.15, np.nan, keys["outcome"])
        treatment = arms
        if factorial:
            treatment = pd.DataFrame({"a": arms // 2, "b": arms % 2}).map("NY".__getitem__)
        rows = _rows(bound, treatment, keys)
        for name, truth in truths.items():
            row = next((r for r in rows if name in (r["arm"], r["measure"])), {"low": np.nan})
            if not np.isnan(row["low"]):
                ends = np.array([row["estimate"], row["low"], row["high"]])
                errors[name].append(
                    np.log(ends / truth) if "ratio" in row["measure"] else ends - truth
                )
    return {name: _summary(*np.transpose(found), runs) for name, found in errors.items()}


def _rows(bound, treatment, keys):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            effect = optrial.estimate_effect(
                bound, treatment, missing_outcomes="drop", randomization_test=False, **keys
            )
        except optrial.InputError:
            return []
    return effect.effects.to_dict("records")


def _summary(error, low, high, runs):
    ideal = 2 * np.quantile(np.abs(error), 0.95)
    return np.mean((low <= 0) & (high >= 0)), np.median(high - low) / ideal, 1 - len(error) / runs
