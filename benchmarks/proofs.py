"""The textbook factorials, and what it costs to record and to replay a proof."""

import itertools
import tempfile
from pathlib import Path

import numpy as np

import optrial
from benchmarks.common import show, timed
from benchmarks.design import gaussian, surface
from optrial.design.check.replay.tree import replay
from optrial.design.core.criterion import Criterion
from optrial.design.core.engines.candidates.solve import find_start
from optrial.design.core.engines.candidates.tree.branch_and_bound import branch_and_bound
from optrial.design.core.engines.candidates.tree.grams import corners
from optrial.design.core.problem import DesignProblem
from optrial.design.steps.solve.proof_tables import proof_tables
from optrial.runtime.monitor import Monitor
from optrial.store.parquet import write_frame

TWO, THREE, LABELS = [-1, 1], [-1, 0, 1], ["p", "q", "r"]
MAIN, PAIRS, QUADRATIC = "{sum}", "({sum})**2", "quadratic({each})"
FACTORIALS = [
    *(("main effects", MAIN, TWO, runs - 1, runs, "D") for runs in (7, 9, 10, 11)),
    ("main effects", MAIN, TWO, 6, 10, "G"),
    ("main effects", MAIN, TWO, 7, 10, "A"),
    ("interactions", PAIRS, TWO, 6, 24, "D"),
    ("interactions", PAIRS, TWO, 7, 32, "D"),
    ("categories", MAIN, LABELS, 4, 12, "D"),
    ("quadratic", QUADRATIC, THREE, 4, 18, "D"),
    ("quadratic", QUADRATIC, THREE, 4, 25, "I"),
    ("quadratic", QUADRATIC, THREE, 5, 26, "D"),
]


def factorials():
    def row(kind, model, levels, count, runs, criterion):
        names = "abcdefghij"[:count]
        found = optrial.optimal_design(
            factors=dict.fromkeys(names, levels),
            model=model.format(sum=" + ".join(names), each=", ".join(names)),
            runs=runs,
            criterion=criterion,
            time_limit=60,
        )
        proof = f"{found.method}, {found.proof}" if found.proof else "open"
        figures = [f"{found.value:.7g}", proof, f"{found.efficiency:.1%}", found.seconds]
        return [f"{len(levels)}^{count}, {kind}", runs, criterion, *figures]

    header = ["problem", "runs", "criterion", "value", "proof", "efficiency", "s"]
    show("Textbook factorials", header, itertools.starmap(row, FACTORIALS))


def replays():
    def row(name, points, runs, criterion, most):
        upper = np.full(len(points), most)
        problem = DesignProblem(points, runs, Criterion.named(criterion, points), upper, points[:0])
        start = find_start(problem, np.random.default_rng(0), Monitor(3)).counts

        def search(recorded):
            rng = np.random.default_rng(0)
            return branch_and_bound(problem, start, rng, Monitor(10), recorded=recorded)

        def store(proof):
            with tempfile.TemporaryDirectory() as folder:
                for table, content in proof_tables(proof).items():
                    write_frame(content, Path(folder, table))
                return sum(path.stat().st_size for path in Path(folder).iterdir()) / 1e6

        if not (found := search(True)).finished:
            return [name, runs, criterion, f"{found.nodes:,}", "open"]
        pairs = [[timed(search, recorded)[1] for recorded in (False, True)] for _ in range(5)]
        plain, recording = np.median(pairs, axis=0)
        size, writing = timed(store, found.proof, repeats=3)
        checking = timed(replay, problem, found.proof, found.bound)[1]
        more = f"{(recording + writing) / plain - 1:+.0%}"
        return [name, runs, criterion, f"{found.nodes:,}", plain, recording, more, size, checking]

    problems = [
        ("3^3, quadratic", surface(3, 3), 15, "I", 15),
        ("11 × 11, quadratic", surface(11, 2), 9, "G", 9),
        ("5^3, quadratic", surface(5, 3), 12, "D", 12),
        ("41 × 41, quadratic", surface(41, 2), 9, "I", 9),
        ("Gaussian 120 × 12", gaussian(120, 12), 18, "D", 1),
        ("2^6, main effects", corners(7).astype(float), 7, "D", 7),
        ("Gaussian 60 × 8", gaussian(60, 8), 12, "G", 1),
    ]
    header = ["problem", "runs", "criterion", "nodes", "search s", "recorded s", "with writing"]
    show("Replays", [*header, "MB", "replay s"], itertools.starmap(row, problems))


BENCHMARKS = [factorials, replays]
