"""A rolling trial: rounding a wave's share, and putting all the waves' draws together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from optrial.assign.core.problem import FREE, PartitionProblem
from optrial.assign.core.results import Randomized
from optrial.assign.core.search.draws import rounded_counts
from optrial.assign.steps.describe import present_ids
from optrial.assign.steps.luck import Luck
from optrial.assign.steps.prepare import UnitLabels
from optrial.numerics.linalg import Bools, Floats, Ints
from optrial.tables.units import WaveDraws, id_index


class Wave(NamedTuple):
    problem: PartitionProblem
    labels: UnitLabels
    draws: Randomized


def with_rounded_share(
    problem: PartitionProblem, labels: UnitLabels, luck: Luck
) -> PartitionProblem:
    """For a wave without draws. The search would round towards equal arms, week after week."""
    rng = luck.stream("rounding", problem, labels.ids)
    counts = rounded_counts(problem, rng, rng.random())
    return problem if counts is None else problem.with_counts(counts)


def joined_draws(
    problem: PartitionProblem, labels: UnitLabels, treated: Bools, waves: Sequence[Wave]
) -> WaveDraws:
    """For today's units and their arms. A late member of a cluster shares its cluster's draws."""
    ids = id_index(present_ids(labels))
    wave, column = np.full((2, len(ids)), -1)
    for number, (old, names, _) in enumerate(waves):
        drawn = (old.fixed == FREE)[old.group]
        places = ids.get_indexer(id_index(present_ids(names))[drawn])
        wave[places], column[places] = number, old.group[drawn]
    member = np.full(problem.groups, -1)
    member[problem.group[wave >= 0]] = np.flatnonzero(wave >= 0)
    late = (wave < 0) & (member[problem.group] >= 0)
    for known in (wave, column):
        known[late] = known[member[problem.group[late]]]
    tables = [each.draws.table[:, column[wave == number]] for number, each in enumerate(waves)]
    return WaveDraws(wave, tables, treated)


def earlier_columns(
    earlier: pd.DataFrame, problem: PartitionProblem, labels: UnitLabels, draws: Randomized | None
) -> tuple[Ints, Floats | None]:
    """Each unit's wave, and the probability that it had then; None if no wave had draws."""
    known = earlier.set_index(id_index(earlier["id"])).reindex(id_index(present_ids(labels)))
    wave = known["wave"].fillna(earlier["wave"].to_numpy().max(initial=0) + 1).to_numpy(dtype=int)
    if draws is None and known["probability"].isna().all():
        return wave, None
    then = known["probability"].fillna(known["treated"]).reset_index(drop=True)
    then = then.fillna(then.groupby(problem.group).transform("first"))
    now = problem.fixed == 1 if draws is None else draws.table.mean(axis=0)
    return wave, np.where(then.isna(), now[problem.group], then)
