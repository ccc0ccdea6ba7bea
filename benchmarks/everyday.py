"""How long ordinary problems take at the default settings, and what is certified."""

import numpy as np
import pandas as pd

import optrial
from benchmarks.common import show, timed

UNIT = {"min": -1, "max": 1}
THREE = [-1, 0, 1]


def _surface(names, runs, levels=UNIT, **more):
    model = f"quadratic({', '.join(names)})"
    return {"factors": dict.fromkeys(names, levels), "model": model, "runs": runs} | more


def _ball(names, runs):
    return _surface(names, runs, where=" + ".join(f"{name}**2" for name in names) + " <= 1")


def _blend(names, runs):
    total = " + ".join(names)
    factors = {name: {"min": 0.03, "max": 0.45} for name in names}
    return {
        "factors": factors,
        "where": f"{total} == 1",
        "model": f"0 + ({total})**2",
        "runs": runs,
    }


DESIGNS = {
    "three levels of 4 factors, 20 runs": _surface("abcd", 20, THREE),
    "three levels of 6 factors, 36 runs": _surface("abcdef", 36, THREE),
    "a cube of 4 factors, 20 runs": _surface("abcd", 20),
    "a split plot, 6 × 4": _surface("abc", 24, blocks={"count": 6}, hard_to_change=["a"]),
    "a ball of 4 factors, 18 runs": _ball("abcd", 18),
    "a ball of 7 factors, 44 runs": _ball("abcdefg", 44),
    "a cube of 4 factors on a budget, 20 runs": _surface(
        "abcd", 20, constraints=[{"sum": "a + b + c + d + 4", "max": 45}]
    ),
    "a mixture of 6 components, 26 runs": _blend("abcdef", 26),
    "a mixture of 9 components, 54 runs": _blend("abcdefghi", 54),
    "Poisson counts on 7 factors, 20 runs": {
        "factors": dict.fromkeys("abcdefg", UNIT),
        "model": " + ".join("abcdefg"),
        "family": "poisson",
        "parameters": [0, 1.5, -1, 0.5, 2, -0.3, 1, 0.8],
        "runs": 20,
    },
    "an Emax curve with a prior, 12 runs": {
        "factors": {"dose": {"min": 0, "max": 200}},
        "mean": "base + top * dose / (half + dose)",
        "parameters": {"base": 0, "top": 1, "half": {"min": 10, "max": 80}},
        "runs": 12,
    },
}


def _people(count):
    people = pd.DataFrame(np.random.default_rng(0).normal(size=(count, 6)), columns=list("abcdef"))
    return people.assign(pair=np.arange(count) // 2)


def _assign(count, **settings):
    return optrial.partition(_people(count), model="a + b + c + d + e + f", **settings)


def _paired_interval(count):
    people = _people(count)
    bound = optrial.variance_bound(people, {"blocks": "pair", "treated": 1}, model="a + b")
    return optrial.estimate_effect(bound, np.arange(count) % 2, people["a"] + people["c"])


def everyday():
    for warm_up in (_surface("ab", 7, THREE), _blend("abcdefg", 30)):
        optrial.optimal_design(**warm_up, time_limit=2)
    _assign(40, draws=40)
    rows = []
    for name, problem in DESIGNS.items():
        found, seconds = timed(optrial.optimal_design, **problem)
        rows.append([name, seconds, f"{found.efficiency:.1%}"])
    for count, settings in [(400, {}), (1500, {"treated": 400}), (1500, {"draws": 1000})]:
        found, seconds = timed(_assign, count, **settings)
        name = ", ".join([f"assign {count:,}", *(f"`{k}: {v}`" for k, v in settings.items())])
        rows.append([name, seconds, f"{found.efficiency:.2%}"])
    rows.append(["an interval for 200 pairs", timed(_paired_interval, 400)[1], ""])
    show("Everyday waits", ["problem", "s", "certified efficiency"], rows)


BENCHMARKS = [everyday]
