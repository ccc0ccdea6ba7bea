"""From the spec's counts, shares and ratios to limits on how many groups each arm gets."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from optrial.assign.core.grouped import FREE
from optrial.assign.spec import AssignSpec, in_ratios
from optrial.errors import InputError, Warn
from optrial.numerics.linalg import Floats, Ints
from optrial.tables.units import counts_by_name

_MOST_PARTS = 2000


class TreatedLimits(NamedTuple):
    """Limits on the number of treated groups, preassigned ones included."""

    low: Ints
    """The fewest in each stratum, and then in all."""
    high: Ints
    """The most, in the same form."""
    expected: Floats | None = None
    """Each stratum's number before rounding, if it comes from a share."""


def treated_limits(
    spec: AssignSpec, stratum: Ints, fixed: Ints, names: list[str], even: bool, warn: Warn
) -> TreatedLimits:
    """The limits that `treated`, `treated_share` and `max_treated` set.

    `even` makes one half the default share, as the draws of a wave need.
    """
    sizes = np.bincount(stratum)
    budget = len(stratum) if spec.max_treated is None else min(spec.max_treated, len(stratum))
    if spec.treated is not None:
        counts = _exact_counts(spec, spec.treated, sizes, names)
        return TreatedLimits(np.append(counts, 0), np.append(counts, budget))
    if spec.treated_share is None and spec.strata is None and not even:
        return TreatedLimits(np.zeros(len(sizes) + 1, dtype=np.int64), np.append(sizes, budget))
    preassigned, free = (
        np.bincount(stratum[fixed == arm], minlength=len(sizes)) for arm in (1, FREE)
    )
    if share := spec.treated_share or (0.5 if even else None):
        wanted = preassigned + share * free
    else:  # half of each whole stratum, or the budget spread over them
        wanted = min(0.5, budget / len(stratum)) * sizes
    low, high = _either_side(wanted)
    quota = np.clip(wanted, preassigned, preassigned + free)
    if preassigned.sum() <= budget < quota.sum() - 1e-6:
        quota = (
            preassigned
            + (quota - preassigned) * (budget - preassigned.sum()) / (quota - preassigned).sum()
        )
        low, high = (
            _either_side(quota) if share else (np.minimum(low, _either_side(quota)[0]), high)
        )
        if spec.treated_share:
            warn(
                f"`max_treated: {budget}` is below `treated_share: {share:g}`, so the share was"
                " lowered to fit it."
            )
    elif share and not spec.keep_earlier and abs(quota.sum() - share * len(stratum)) >= 1:
        warn(
            f"`treated_share` applies to the {free.sum():,} that are being assigned. With those"
            f" already assigned, {quota.sum() / len(stratum):.1%} are treated."
        )
    if spec.keep_earlier:  # a corrected stratum may already be past its share
        low = np.minimum(low, preassigned + free)
        high = np.maximum(high, preassigned)
    least, most = map(int, _either_side(quota.sum()))
    return TreatedLimits(
        np.append(low, min(least, budget)), np.append(high, min(most, budget)), quota
    )


def whole_ratios(arms: list[str] | dict[str, float]) -> Ints:
    """The arms' relative sizes as the smallest whole numbers."""
    sizes = np.array(list(arms.values())) if isinstance(arms, dict) else np.ones(len(arms))
    for total in range(np.count_nonzero(sizes), _MOST_PARTS + 1):
        parts = total * sizes / sizes.sum()
        if (
            parts.round()[sizes > 0].min() >= 1
            and np.abs(parts - parts.round()).max() <= 1e-9 * total
        ):
            return np.asarray(parts.round(), dtype=np.int64)
    raise InputError(
        f"`assign.arms`: give sizes as whole numbers that add up to {_MOST_PARTS:,} or less."
    )


def _either_side(numbers: np.ndarray) -> tuple[Ints, Ints]:
    """The numbers rounded down and rounded up. One within 10⁻⁷ of a whole number counts as
    whole."""
    near = np.round(numbers, 7)
    return np.floor(near).astype(np.int64), np.ceil(near).astype(np.int64)


def _exact_counts(
    spec: AssignSpec, treated: int | dict[str, int], sizes: Ints, names: list[str]
) -> Ints:
    if isinstance(treated, dict):
        counts = counts_by_name(treated, names, "assign.treated", "stratum")
    else:
        counts = np.full(len(sizes), treated)
    for k in np.flatnonzero(counts > sizes):
        place = f" in stratum {names[k]}" if spec.strata else ""
        raise InputError(
            f"`assign.treated` is {counts[k]}, but there are only {sizes[k]}{place}. Lower it."
        )
    return counts


def block_ratios(spec: AssignSpec) -> Ints:
    """The arms' whole ratios in each permuted block."""
    share = spec.treated_share or 0.5
    if in_ratios(spec):
        assert spec.arms is not None
        ratios = whole_ratios(spec.arms)
    else:  # a share typed as 0.3333 means a third
        treated, total = Fraction(share).limit_denominator(200).as_integer_ratio()
        ratios = np.array([total - treated, treated])
    exact = in_ratios(spec) or abs(ratios[1] / ratios.sum() - share) < 1e-3
    odd = [size for size in spec.block_sizes or () if size % ratios.sum()]
    if odd or not exact or not ratios[0] or not ratios[1:].any():
        raise InputError(
            f"`assign.block_sizes`: the arms are in the ratio {':'.join(map(str, ratios))}, so each"
            f" size must be a multiple of {ratios.sum()}, and every arm must have a place in it."
        )
    return ratios
