"""A rolling trial: rounding a wave's share, and putting all the waves' draws together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from optrial.assign.core.arms.problem import AnyProblem, ArmsProblem
from optrial.assign.core.grouped import FREE
from optrial.assign.core.results import Randomized
from optrial.assign.core.search.draws import rounded_counts
from optrial.assign.steps.describe import present_ids
from optrial.assign.steps.luck import Luck
from optrial.assign.steps.prepare import UnitLabels
from optrial.errors import InputError, listing
from optrial.numerics.linalg import Arms, Floats, Ints
from optrial.tables.units import WaveDraws, id_index


class Wave(NamedTuple):
    problem: AnyProblem
    labels: UnitLabels
    draws: Randomized


def with_rounded_share(problem: AnyProblem, labels: UnitLabels, luck: Luck) -> AnyProblem:
    """For a wave without draws. The search would round towards equal arms, week after week."""
    rng = luck.stream("rounding", problem, labels.ids)
    if isinstance(problem, ArmsProblem):
        return problem.rounded(rng)
    counts = rounded_counts(problem, rng, rng.random())
    return problem if counts is None else problem.with_counts(counts)


def joined_draws(
    problem: AnyProblem, labels: UnitLabels, treated: Arms, waves: Sequence[Wave]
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
    for number, each in enumerate(waves if labels.arms else ()):  # arms may have been added since
        if lost := set(each.labels.arms or "01") - set(labels.arms or ()):
            raise InputError(
                f"`assign.arms` lacks {listing(sorted(lost))}, which an earlier wave had."
            )
        places = [(labels.arms or []).index(arm) for arm in each.labels.arms or "01"]
        tables[number] = np.array(places, dtype=np.int8)[tables[number]]
    return WaveDraws(wave, tables, treated)


def earlier_columns(
    earlier: pd.DataFrame, problem: AnyProblem, labels: UnitLabels, now: Floats | None
) -> tuple[Ints, Floats | None]:
    """Each unit's wave, and the probability that it had then; None if no wave had draws."""
    known = earlier.set_index(id_index(earlier["id"])).reindex(id_index(present_ids(labels)))
    wave = known["wave"].fillna(earlier["wave"].to_numpy().max(initial=0) + 1).to_numpy(dtype=int)
    if now is None and known["probability"].isna().all():
        return wave, None
    certain = (problem.fixed != FREE if labels.arms else problem.fixed == 1)[problem.group] * 1.0
    then = known["probability"].reset_index(drop=True)
    then = then.fillna(then.groupby(problem.group).transform("first"))
    return wave, np.where(then.isna(), certain if now is None else now, then)
