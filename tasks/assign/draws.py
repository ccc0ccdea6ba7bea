"""The randomized design. It does not depend on the clock, nor on the best assignment."""

from typing import TYPE_CHECKING, Any

from optrial.assign.spec import AssignSpec
from optrial.assign.steps.seed import Seed
from optrial.runtime.monitor import Monitor
from optrial.store.artifact import Artifact, Output
from optrial.tasks.assign.ingest import load_labels, load_problem
from optrial.tasks.stage import stage

if TYPE_CHECKING:
    from optrial.assign.core.results import RandomizedDesign


def _from_stored_draws(monitor: Monitor, stored: Artifact, *, model: Artifact, **_: Any) -> Output:
    """The stage's output from its stored draws, since another release may draw other ones.

    `assign.test` rechecks the draws themselves.
    """
    return _output(model, load_draws(stored))


@stage(
    "assign.solve.draws",
    keys=("draws", "aim", "min_probability"),
    solves=True,
    recheck=_from_stored_draws,
)
def draws(monitor: Monitor, *, spec: AssignSpec, model: Artifact, luck: Seed) -> Output:
    """Make the draws and pick one. `luck` is the name under which the seed is stored."""
    from optrial.assign.steps.search import draw

    return _output(model, draw(monitor, spec, load_problem(model), load_labels(model), luck))


def _output(model: Artifact, drawn: "RandomizedDesign") -> Output:
    from optrial.assign.steps.describe import draws_table

    return Output(
        facts={"picked": drawn.picked},
        objects={"draws": drawn},
        tables={"draws": draws_table(load_problem(model), load_labels(model), drawn)},
        exports=["draws.parquet"],
    )


def load_draws(artifact: Artifact) -> "RandomizedDesign":
    """The randomized design that the stage `draws` stored."""
    from optrial.assign.core.results import RandomizedDesign

    drawn: RandomizedDesign = artifact.load("draws", RandomizedDesign)
    return drawn
