"""Proofs of false bounds that rely on rounding, overflow or malformed numbers."""

import itertools
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from optrial.design.check.replay.nodes import Entries, Knapsack, Nodes
from optrial.design.check.replay.tree import replay
from optrial.design.core.criterion import Criterion, Limit
from optrial.design.core.engines.candidates.tree.branch_and_bound import branch_and_bound
from optrial.design.core.problem import DesignProblem, Inequality
from optrial.design.core.proof import BY_COUNT, BY_GROUP, NARROWED, PRUNED, Lists, Proof
from optrial.design.steps.solve.proof_tables import proof_tables, read_proof
from optrial.errors import CheckError
from optrial.runtime.monitor import Monitor

ROWS = np.vander(np.linspace(-1, 1, 5), 3, increasing=True)
RUNS = 4
CRITERIA = {
    "D": Criterion.determinant(3),
    "G": Criterion.named("G", ROWS),
    "A": Criterion.named("A", ROWS),
    **{f"c{k}": Criterion.total("c", np.eye(3)[[k]]) for k in range(3)},
}


def quadratic(name):
    return DesignProblem(ROWS, RUNS, CRITERIA[name], np.full(5, RUNS), ROWS[:0])


def false_bound(problem):
    """A little above the best value, by enumeration."""
    designs = itertools.combinations_with_replacement(range(5), RUNS)
    return min(problem.value(np.bincount(runs, minlength=5)) for runs in designs) + 0.01


def one_node(plane, step=PRUNED, split=0, group=()):
    def listed(items):
        return Lists(items, np.array([0, len(items)]))

    return Proof(
        parent=np.array([-1]),
        child=np.array([0]),
        step=np.array([step]),
        split=np.array([split]),
        plane=np.array([plane], dtype=float),
        changes=listed(np.zeros((0, 3), dtype=int)),
        group=listed(np.array(group, dtype=int)),
        symmetries=listed(np.zeros(0, dtype=int)),
        permutations=np.zeros((0, 5), dtype=int),
    )


def diagonal_plane(diagonal, weights):
    return np.append(np.diag(diagonal)[np.tril_indices(3)], weights)


@pytest.mark.parametrize("name", ["c0", "c1", "c2", "A", "D"])
def test_a_plane_whose_rounding_is_larger_than_itself(name):
    problem = quadratic(name)
    bound = false_bound(problem)
    for diagonal in itertools.permutations([1e20, 1, 1e-10]):
        for scale in (1, 1e-20):
            plane = diagonal_plane(scale * np.array(diagonal), 1.0)
            with pytest.raises(CheckError):
                replay(problem, one_node(plane), bound)


@pytest.mark.parametrize("step", [BY_COUNT, BY_GROUP])
@pytest.mark.parametrize("split", [2**63 - 1, -(2**63), 2**32 - 1, 2**31 - 1, RUNS + 1, -2])
def test_a_split_that_overflows(step, split):
    problem = quadratic("D")
    forged = one_node(diagonal_plane([1, 1, 1], 1.0), step, split, group=[0])
    with pytest.raises(CheckError, match="`split` has a number outside"):
        replay(problem, forged, false_bound(problem))


@pytest.mark.parametrize("name", CRITERIA)
def test_no_plane_of_any_size_prunes_the_best_design(name):
    rng = np.random.default_rng(0)
    plain = quadratic(name)
    loose = {
        "on_counts": (Inequality("", np.arange(5.0), 15.0),),
        "limits": (Limit(CRITERIA["D"], 5.0), Limit(CRITERIA["A"], 50.0)),
    }
    for problem, extras in ((plain, 0), (replace(plain, **loose), 3)):
        bound = false_bound(problem)
        width = 6 + problem.criterion.size + extras
        for _ in range(100):
            powers = rng.uniform(-1, 1, width) * rng.choice([3, 20, 40, 300])
            plane = 10.0**powers * (rng.random(width) < 0.8)
            plane[:6] *= rng.choice([-1, 1], 6)
            with pytest.raises(CheckError):
                replay(problem, one_node(plane), bound)


def test_a_huge_score_does_not_round_other_designs_away():
    """Every design scores at least 5, so each count may be anything from 0 to its limit."""
    huge = 1e20 * np.random.default_rng(0).uniform(1, 2, 200)
    for runs in (3, 5, 7):
        high = np.full((len(huge), 2), runs)
        none = np.full(len(huge), -1)
        nodes = Nodes(none, 0 * high, high, 0 * high, high[:, :1], none, none)
        scores = np.column_stack([huge, np.full(len(huge), 2.0)]).ravel()
        least, most = Knapsack(Entries(nodes), scores).limits(np.full(len(huge), 5.0))
        assert (least == 0).all() and (most == runs).all()


@pytest.fixture(scope="module")
def sound():
    """A proof with items in every list."""
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=2)))
    rows = np.column_stack([np.ones(25), grid, grid**2, grid.prod(axis=1)])
    problem = DesignProblem(rows, 8, Criterion.named("G", rows), np.full(25, 8), rows[:0])
    search = branch_and_bound(problem, None, np.random.default_rng(0), Monitor(), recorded=True)
    replay(problem, search.proof, search.bound)
    return problem, search.proof, search.bound


def spoiled(array):
    """Copies with one number far out of range, of another type, or of another shape."""
    whole = array.dtype.kind == "i"
    for value in (-2, 2**31 - 1, 2**63 - 1, -(2**63)) if whole else (np.nan, np.inf, -1e200):
        for place in (0, 1, 2, -1):
            copy = array.astype(np.int64 if whole else float)
            copy.flat[place] = value
            yield copy
    yield array.astype(float if whole else complex)
    yield array[..., :-1]
    yield array[..., None]


def test_every_number_of_a_proof_is_bounded(sound):
    problem, proof, bound = sound
    for name, part in vars(proof).items():
        if isinstance(part, Lists):
            options = [Lists(items, part.starts) for items in spoiled(part.items)]
            options += [Lists(part.items, starts) for starts in spoiled(part.starts)]
            options.append(Lists(part.items, part.starts[::-1]))
        else:
            options = spoiled(part)
        for option in options:
            with pytest.raises(CheckError, match="the proof's `"):
                replay(problem, replace(proof, **{name: option}), bound)
    for nonsense in (np.nan, -np.inf):
        with pytest.raises(CheckError, match="bound is not a number"):
            replay(problem, proof, nonsense)
    with pytest.raises(CheckError):
        replay(problem, Proof.empty(), bound)


def test_a_node_cannot_be_its_own_child():
    problem = quadratic("D")
    looped = replace(one_node(diagonal_plane([1, 1, 1], 1.0), NARROWED), parent=np.array([0]))
    with pytest.raises(CheckError, match="before its parent"):
        replay(problem, looped, false_bound(problem))


def test_tables_that_are_not_shaped_like_a_proof(sound):
    problem, proof, bound = sound
    tables = proof_tables(proof)
    replay(problem, read_proof(tables.get, 25), bound)
    for key, table in tables.items():
        for place, name in enumerate(table.column_names):
            values = table[name].to_pylist()
            kind = table[name].type
            columns = [pa.array([None, *values[1:]], kind), pa.array(["1"] * len(values))]
            if name in ("plane", "low", "images"):
                columns.append(pa.array([[*values[0], 1], *values[1:]], kind))
            others = [table.set_column(place, name, column) for column in columns]
            for other in [*others, table.remove_column(place)]:
                with pytest.raises(CheckError, match=name):
                    read_proof((tables | {key: other}).get, 25)
