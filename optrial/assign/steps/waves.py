"""A rolling trial: rounding a wave's share, and joining the draws of all its waves."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from optrial import limits
from optrial.assign.core.grouped import FREE
from optrial.assign.core.problem import AssignmentProblem
from optrial.assign.core.randomizers.near_optimal import rounded_counts
from optrial.assign.core.randomizers.permuted_blocks import PermutedBlocks
from optrial.assign.core.two_arms.problem import TwoArmProblem
from optrial.assign.steps.describe import present_ids
from optrial.assign.steps.prepare import UnitLabels
from optrial.assign.steps.seed import Seed
from optrial.errors import InputError, listing
from optrial.numerics.linalg import Arms, Floats, Ints
from optrial.tables.table import fold
from optrial.tables.units import WaveDraws, id_index

_TABLE_ROWS = 2000
_TABLE_CELLS = 4_000_000
"""Permuted blocks are analysed through a table of what else they could have given. A large trial
gets a shorter one."""


@dataclass(frozen=True)
class Wave:
    """The units that one run randomized, by draws or in permuted blocks."""

    ids: list[str]
    given: list[str]
    """Each unit's arm, by name. Unnamed ones are "0" and "1"."""
    arms: list[str] | None
    draws: Arms | None = None
    """draws × units."""
    strata: list[str] | None = None
    scheme: dict[str, Any] | None = None
    """Under permuted blocks: the `ratios`, the `sizes`, and the columns of the `strata`."""
    branch: int = 0
    """The copy of the ledger that entered it. Each copy fills blocks of its own."""

    @property
    def arm_numbers(self) -> list[int]:
        """Each unit's arm as its place among this wave's arms."""
        return [(self.arms or ["0", "1"]).index(arm) for arm in self.given]


def periods(waves: Sequence[Wave]) -> list[list[Wave]]:
    """The waves, grouped into runs that fill one sequence of permuted blocks. A wave of draws is a
    group by itself."""
    found: list[list[Wave]] = []
    for wave in waves:
        last = found[-1][-1] if found else None
        same = last and (last.scheme, last.arms, last.branch) == (
            wave.scheme,
            wave.arms,
            wave.branch,
        )
        if same and wave.scheme:
            found[-1].append(wave)
        else:
            found.append([wave])
    return found


def _as_draws(waves: Sequence[Wave]) -> Iterator[Wave]:
    """Permuted blocks as tables of draws, so that blocks that span waves or are unfinished count
    as they should. They are made from the scheme and the arms alone, and show no block's size.

    The sequences that copies of a study filled side by side share a table, as they do a period.
    """
    alike = itertools.groupby(periods(waves), lambda period: (period[0].scheme, period[0].arms))
    for number, ((scheme, _), group) in enumerate(alike):
        sequences = list(group)
        if scheme is None:
            yield from (period[0] for period in sequences)
            continue
        members = [(k, wave) for k, sequence in enumerate(sequences) for wave in sequence]
        ids = [name for _, wave in members for name in wave.ids]
        realised = np.array([arm for _, wave in members for arm in wave.arm_numbers], np.int64)
        strata = [f"{k} {fold(name)}" for k, wave in members for name in wave.strata or ()]
        blocks = PermutedBlocks(np.array(scheme["ratios"]), scheme["sizes"])
        rows = int(np.clip(_TABLE_CELLS // len(ids), 200, _TABLE_ROWS))
        rng = np.random.default_rng(number)
        table = blocks.table(realised, pd.factorize(np.array(strata))[0], rows, rng)
        yield replace(members[0][1], ids=ids, draws=table)


def with_rounded_share(
    problem: AssignmentProblem, labels: UnitLabels, seed: Seed
) -> AssignmentProblem:
    """The problem with each expected count rounded at random, for a wave without draws.

    Left to itself, the search would round towards equal arms in every wave.
    """
    rng = seed.stream("rounding", problem, labels.ids)
    if problem.ratios is not None:
        return problem.with_counts(problem.counts(problem.random(rng)))
    two_arms = TwoArmProblem.of(problem)
    treated = rounded_counts(two_arms, rng, rng.random())
    if treated is None:
        return problem
    return problem.with_counts(two_arms.with_treated_counts(treated).min_counts)


def joined_draws(
    problem: AssignmentProblem, labels: UnitLabels, treated: Arms, waves: Sequence[Wave]
) -> WaveDraws:
    """Every wave's draws, lined up with the present units and arms.

    A unit that joined a cluster late shares that cluster's draws.
    """
    ids = id_index(present_ids(labels))
    parts = list(_as_draws([wave for wave in waves if wave.ids]))
    wave, column = np.full((2, len(ids)), -1)
    for number, part in enumerate(parts):
        places = ids.get_indexer(id_index(part.ids))
        wave[places] = number
        column[places] = np.arange(len(places))
    member = np.full(problem.groups, -1)
    member[problem.group[wave >= 0]] = np.flatnonzero(wave >= 0)
    late = (wave < 0) & (member[problem.group] >= 0)
    for known in (wave, column):
        known[late] = known[member[problem.group[late]]]
    tables = [_in_todays_arms(part, labels)[:, column[wave == k]] for k, part in enumerate(parts)]
    return WaveDraws(wave, tables, treated, _period_numbers(parts, tables))


def _in_todays_arms(wave: Wave, labels: UnitLabels) -> Arms:
    """A wave's draws, numbered by the present arms, which may include some that it lacked."""
    assert wave.draws is not None
    today = labels.arms or ["0", "1"]
    if lost := set(wave.arms or "01") - set(today):
        raise InputError(
            f"`assign.arms` lacks {listing(sorted(lost))}, which an earlier wave had. To close an"
            " arm, give it a size of 0."
        )
    places = [today.index(arm) for arm in wave.arms or "01"]
    return np.array(places, dtype=np.int8 if labels.arms else bool)[wave.draws]


def _period_numbers(waves: list[Wave], tables: list[Arms]) -> Ints | None:
    """For each wave its period of constant allocation, within which the arms are to be compared.
    None for draws whose arms were open throughout: their weights alone allow for any change."""
    shares = [np.bincount(table.ravel(), minlength=limits.ARMS) / table.size for table in tables]
    changes = [np.abs(new - old).max() > 0.005 for old, new in itertools.pairwise(shares)]
    open_arms = {tuple(share > 0) for share in shares}
    if len(open_arms) < 2 and not any(wave.scheme for wave in waves):
        return None
    return np.cumsum([0, *changes])


def earlier_columns(
    earlier: pd.DataFrame, problem: AssignmentProblem, labels: UnitLabels, now: Floats | None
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
