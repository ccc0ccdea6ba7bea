"""A bound that is known by its structure, and its matrices where they fit in files."""

from typing import TYPE_CHECKING

from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.stage import stage
from optrial.tasks.variance.ingest import load_experiment
from optrial.variance.spec import VarianceSpec

if TYPE_CHECKING:
    from optrial.variance.core.bounds.structured.structure import Structure


@stage(
    "variance.solve.structure",
    keys=("bound", "unreachable", "allow_bias", "time_limit"),
    solves=True,
)
def structure(monitor: Monitor, *, spec: VarianceSpec, experiment: Artifact) -> Output:
    """Finds the structured bound for each arm."""
    from optrial.variance.steps import structured

    found = structured.structure(monitor, spec, load_experiment(experiment))
    notes = {"time_limit": spec.time_limit, "proven": not monitor.hurried}
    return Output(facts={"kind": spec.bound}, objects={"structures": found}, notes=notes)


def load_structures(artifact: Artifact) -> "list[Structure]":
    """The structures that were stored, one for each arm but the control."""
    from optrial.variance.core.bounds.structured.structure import SparseBound, Structure

    found: list[Structure] = artifact.load("structures", Structure, SparseBound)
    return found


@stage("variance.matrices", keys=("matrices",), recheck=True, reported=True)
def matrices(monitor: Monitor, *, experiment: Artifact, structured: Artifact) -> Output:
    """Writes a structured bound's A, P and B in full."""
    from optrial.variance.core.bounds.structured.matrices import ExplicitMatrices

    written = ExplicitMatrices(load_experiment(experiment), load_structures(structured)[0])
    names = ("covariance", "probabilities", "bound")
    return Output(
        facts={"result": written.figures()},
        matrices={name: getattr(written, name) for name in names},
        exports=[f"{name}.parquet" for name in names],
    )
