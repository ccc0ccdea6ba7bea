"""Which units count as having lost an outcome, and whether the analysis may go on without them."""

from collections.abc import Sequence

import numpy as np

from optrial.errors import InputError, Warn
from optrial.numerics.linalg import Arms, Bools
from optrial.runtime.monitor import Monitor
from optrial.tables.pseudonyms import is_pseudonym
from optrial.variance.core.estimands.outcome import Outcome
from optrial.variance.core.inference.attrition import report_attrition
from optrial.variance.core.standard_errors.choice import Plan
from optrial.variance.steps.outcomes import Observed


def lost_units(
    monitor: Monitor,
    plans: Sequence[Plan],
    observed: Observed,
    name: str,
    given: Outcome,
    drop: bool,
) -> Bools:
    """Marks the units that are lost, after refusing that or saying what it assumes."""
    _check_censored_times(name, given, monitor.warn)
    # Nobody can supply an erased person's outcome, so it needs no setting.
    drop = drop or _only_erased(plans[0].experiment.ids, given.absent)
    missing = _missing(plans, observed.arms, given.absent, drop)
    if missing.any():
        what = "outcomes" if len(observed.outcomes) == 1 else f"values of `{name}`"
        measured = missing & ~np.isnan(given.values)
        for key, values in observed.companions.items():
            what += f" (or their `{key}`)" * bool(np.isnan(values[measured]).any())
        report_attrition(plans, observed.arms, missing, what, drop, monitor)
    return missing


def _check_censored_times(name: str, outcome: Outcome, warn: Warn) -> None:
    """A time such as `death - start` is missing for survivors, and dropping those biases it."""
    if outcome.event is None:
        return
    censored = outcome.event == 0
    if not (untimed := censored & np.isnan(outcome.values)).any():
        return
    fact = (
        f"`{name}` is missing for {untimed.sum():,} of the {censored.sum():,} units without an"
        " event. Give them the time at which their follow-up ended, as in `where(died, death,"
        " last_seen) - start`. Leaving them out biases the estimates."
    )
    if (untimed == censored).all() and untimed.sum() > 1:
        raise InputError(fact)
    warn(fact)


def _only_erased(ids: Sequence[str], absent: Bools) -> bool:
    return all(is_pseudonym(ids[unit]) for unit in np.flatnonzero(absent).tolist())


def _missing(plans: Sequence[Plan], arms: Arms, absent: Bools, drop: bool) -> Bools:
    """Marks the units that count as having a missing outcome.

    An unexposed unit needs no outcome, unless the variance comes from the draws. But if others are
    dropped, so is it: who counts must not depend on the assignment.
    """
    needed, counted = np.zeros((2, len(arms)), dtype=bool)
    for plan in plans if absent.any() else ():
        exposed = plan.experiment.exposure(arms[None])[0] >= 0
        needed |= plan.everyone.present & (exposed | (plan.basis == "draws"))
        counted |= plan.everyone.present
    return np.asarray(absent & (counted if drop and (needed & absent).any() else needed))
