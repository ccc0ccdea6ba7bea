"""Signs in the data that the experiment was not run as it is declared."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import scipy.special

from optrial.errors import Warn, listing
from optrial.formulas.model_matrix import Levels
from optrial.numerics.linalg import Arms, Bools, Floats, Ints
from optrial.tables.people import names_groups, names_people, repeated_people
from optrial.tables.table import Table
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.groups import shared_value
from optrial.variance.core.randomization import Bernoulli, Complete

_UNLIKELY = 0.001
"""The chance of a false alarm. It is the usual level for a sample ratio mismatch (Fabijan and
others 2019, KDD, 2156–2164)."""
_MOST_COINS = 20
_FIRST_ROWS = 2000
_LEAST_GROUPS = 8


def check_declared_design(
    experiment: Experiment, units: Table, arms: Arms, results: Collection[str], warn: Warn
) -> None:
    """Warns of a sample ratio mismatch, and of clusters that the randomization does not declare.

    `results` are the columns of `units` that hold the treatment and the outcomes.
    """
    design = experiment.randomization
    if not isinstance(design, Bernoulli | Complete):
        return
    leaders = shared_value(design.cluster, np.arange(len(arms)))
    noun = "units" if len(leaders) == len(arms) else "clusters"
    if isinstance(design, Bernoulli):
        _check_counts(design.probability, arms[leaders] > 0, noun, warn)
    others = [name for name in units.frame if name not in map(units.lookup, results)]
    if column := _treated_together(design, units.frame[others], leaders, arms):
        warn(
            f"In {units.name}, rows with the same `{column}` are in the same arm, which the"
            f" declared randomization of single {noun} would hardly give. If whole values of"
            f" `{column}` were assigned, as when a person has several rows, set `clusters:"
            f" {column}` in `randomization`. Without that the interval is too narrow. If it"
            " was only recorded after treatment, nothing is wrong."
        )
    elif noun == "units" and (column := repeated_people(units, results)):
        _warn_of_repeated_people(experiment, units, column, warn)


def _warn_of_repeated_people(experiment: Experiment, units: Table, column: str, warn: Warn) -> None:
    """Warns that people have several rows, unless the design makes each person a block."""
    people = pd.factorize(units.frame[column])[0]
    blocks = experiment.blocks
    if blocks is not None and pd.Series(people).groupby(blocks).nunique().max() == 1:
        return
    warn(
        f"{units.name} has several rows for some values of `{column}`. The interval assumes that"
        " each row was randomized on its own, and that no row's treatment affects another's. If"
        f" people were assigned whole, set `clusters: {column}` in `randomization`."
    )


def _check_counts(probability: Floats, treated: Bools, noun: str, warn: Warn) -> None:
    """Tests the number treated against its probability, overall and at each probability."""
    coins = np.unique(probability)
    groups = {"": np.ones(len(treated), dtype=bool)}
    if 1 < len(coins) <= _MOST_COINS:
        groups |= {f" with a probability of {coin:g}": probability == coin for coin in coins}
    for which, members in groups.items():
        count = int(treated[members].sum())
        p_value = _binomial_p_value(count, int(members.sum()), probability[members].mean())
        if p_value * len(groups) < _UNLIKELY:
            warn(
                f"{count:,} of {members.sum():,} {noun}{which} are treated, where the declared"
                f" probability gives about {probability[members].sum():,.0f} (p = {p_value:.1g})."
                " Check `probability`, and whether rows of one arm were lost. Either can bias the"
                " estimate."
            )
            return


def _binomial_p_value(count: int, trials: int, probability: float) -> float:
    """The two-sided binomial p-value.

    Unequal probabilities with this mean give thinner tails (Hoeffding 1956), so it is safe for
    them.
    """
    at_most = scipy.special.bdtr(count, trials, probability)
    at_least = scipy.special.bdtrc(count - 1, trials, probability)
    return float(min(2 * at_most, 2 * at_least, 1.0))


def _treated_together(
    design: Bernoulli | Complete, columns: pd.DataFrame, leaders: Ints, arms: Arms
) -> str | None:
    """A column within whose values the clusters nearly always share an arm, against the odds.

    `leaders` has one row of each cluster.
    """
    arm = arms[leaders].astype(np.int64)
    probabilities = None
    found = []
    for name, values in columns.items():
        group = _groups(values, leaders, arm)
        if group is None or not (names_groups(name) or _looks_like_ids(values.iloc[leaders], arm)):
            continue
        if probabilities is None:
            probabilities = np.array([design.marginal(k)[leaders] for k in range(arm.max() + 1)])
        probability = _p_value_of_so_few_mixed(group, arm, probabilities)
        if probability < (0.05 if names_people(name) else _UNLIKELY / columns.shape[1]):
            found.append((names_people(name), group.max(), str(name)))
    return max(found)[2] if found else None


def _groups(values: pd.Series, leaders: Ints, arm: Ints) -> Ints | None:
    """Each cluster's group, or None if the column plainly names no groups that share an arm."""
    first = values.iloc[leaders[:_FIRST_ROWS]]
    if first.dtype.kind == "f" and (first.dropna() % 1).any():
        return None
    group = pd.factorize(first)[0]
    if len(leaders) > _FIRST_ROWS:
        if _mixed(_blanks_apart(group), arm[:_FIRST_ROWS]).mean() > 0.2:
            return None
        group = pd.factorize(values.iloc[leaders])[0]
    # A column that the arm decides, such as a dose, has a single value in some arm.
    named = group >= 0
    if min(len(np.unique(group[named & (arm == k)])) for k in np.unique(arm)) < 2:
        return None
    group = _blanks_apart(group)
    return group if group.max() + 1 < len(group) else None


def _looks_like_ids(values: pd.Series, arm: Ints) -> bool:
    """Whether a column may name groups, as opposed to something that treatment caused.

    It does not if it has only a few values, or is a number whose ranges in the arms do not overlap.
    """
    if values.nunique() < _LEAST_GROUPS:
        return False
    if not pd.api.types.is_numeric_dtype(values):
        return True
    ranges = values.groupby(arm).agg(["min", "max"])
    return bool(ranges["min"].max() < ranges["max"].min())


def _blanks_apart(codes: Ints) -> Ints:
    """The codes, with each blank as a group of its own."""
    return np.where(codes < 0, codes.max() + np.cumsum(codes < 0), codes)


def _mixed(group: Ints, arm: Ints) -> Bools:
    """For each group, whether it has more than one arm."""
    return np.asarray(np.bincount(group, arm != shared_value(group, arm)[group]) > 0)


def _p_value_of_so_few_mixed(group: Ints, arm: Ints, probabilities: Floats) -> float:
    """The probability that so few groups have several arms, if clusters were independent.

    It is 1 unless at most a tenth of the expected number do, which leaves room for a few typos.
    """
    logs = np.log(probabilities.clip(1e-300))
    alike = sum(np.exp(np.bincount(group, row)) for row in logs)
    expected = float(np.sum(1 - np.minimum(alike, 1)))
    mixed = int(_mixed(group, arm).sum())
    if mixed == 0:
        return float(np.exp(np.log(np.clip(alike, 1e-300, 1)).sum()))
    return float(scipy.special.pdtr(mixed, expected)) if mixed <= expected / 10 else 1.0


def warn_of_missing_levels(
    factors: Sequence[Levels], sides: dict[str, Bools], consequence: str, warn: Warn
) -> None:
    """Name the levels that one arm has and the other lacks. `sides` marks each arm's units."""
    for factor in factors:
        size = len(factor.labels)
        counts = [np.bincount(factor.codes[side], minlength=size) for side in sides.values()]
        for arm, here, other in zip(sides, counts, counts[::-1], strict=True):
            if len(lacking := np.flatnonzero((here == 0) & (other > 0))):
                names = listing(repr(factor.labels[level]) for level in lacking)
                warn(
                    f"No unit with an outcome in {arm} has {names} as its `{factor.name}`, though"
                    f" the other arm has {other[lacking].sum():,}. {consequence}"
                )
