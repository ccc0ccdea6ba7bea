"""The randomization of every wave so far, which together are the trial's."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_labels, load_problem
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.assign.steps.waves import Wave
    from optrial.ledger.entries import Entry

_FIELDS = ("rows", "wave", "branch")


@stage("assign.solve.waves")
def waves(monitor: Monitor, /, *, model: Artifact, tested: Artifact, **recorded: Any) -> Output:
    """Join the draws of all the waves. `recorded` comes from `recorded_waves`."""
    from optrial.assign.steps.waves import joined_draws

    units = tested.table("units")
    labels = load_labels(model)
    treated = units["treated"].to_numpy() == 1
    if labels.arms:
        treated = units["arm"].map(labels.arms.index).to_numpy(dtype="int8")
    joined = joined_draws(load_problem(model), labels, treated, load_waves(recorded))
    return Output(objects=joined._asdict())


def recorded_waves(entries: "Sequence[Entry]") -> dict[str, Any]:
    """The entries that were randomized, as arguments of a stage."""
    found = [entry for entry in map(_with_wave, entries) if entry.wave is not None]
    return {
        f"{field}_{number}": getattr(entry, field)
        for number, entry in enumerate(found)
        for field in _FIELDS
    }


def _with_wave(entry: "Entry") -> "Entry":
    if entry.wave is not None or not entry.was_randomized:  # a cached run imports no more than this
        return entry
    from optrial.ledger.waves import with_wave

    return with_wave(entry)


def load_waves(recorded: Mapping[str, Any]) -> "list[Wave]":
    """The waves that `recorded_waves` turned into a stage's arguments."""
    from optrial.ledger.waves import read_wave

    numbers = range(len(recorded) // len(_FIELDS))
    return [read_wave(*(recorded[f"{field}_{k}"] for field in _FIELDS)) for k in numbers]
