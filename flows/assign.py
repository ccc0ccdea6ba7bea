"""The stages of `assign`, in order."""

from functools import partial

from optrial.assign.spec import AssignSpec
from optrial.assign.steps.solvers import with_chosen_solver
from optrial.flows.files import Files
from optrial.flows.pins import adopt
from optrial.store.artifact import Artifact
from optrial.store.runs import last_assignment
from optrial.study.load import Spec
from optrial.tasks.assign.draws import draws
from optrial.tasks.assign.enrolled import enrolled
from optrial.tasks.assign.ingest import ingest, units_file
from optrial.tasks.assign.precompute import precompute
from optrial.tasks.assign.solve import solve
from optrial.tasks.assign.test import test
from optrial.tasks.session import Session
from optrial.tasks.time_limit import with_sufficient_limit


def read_assign_files(files: Files, spec: AssignSpec) -> None:
    files.read(units_file, spec.units, spec.roles)


def run_assign(session: Session, spec: AssignSpec, whole: Spec) -> None:
    seed, earlier = whole.study.seed, None
    units = session.made.get("assign.ingest.units") or enrolled(
        session, tested=session.made["design.test"]
    )
    if spec.keep_earlier and (last := last_assignment(session.store, whole.name)):
        earlier = last.artifact(session.store, next(s for s in last.stages if s.name == test.name))
        same_units = earlier.manifest["inputs"]["units"]["content"] == units.content
        if same_units and last.spec.get("assign") == whole.data["assign"]:
            adopt(session, "assign", last)
            return
    model = ingest(session, spec=spec, units=units, earlier=earlier)
    search = partial(_search, model.only("problem"), seed)
    bounds, solved = search(session, with_sufficient_limit(session, spec, solve.name, search))
    drawn = draws(session, spec=spec, model=model, seed=seed) if spec.draws else None
    test(session, units=units, model=model, bounds=bounds, solved=solved, drawn=drawn, seed=seed)


def _search(
    problem: Artifact, seed: int, session: Session, spec: AssignSpec
) -> tuple[Artifact, Artifact]:
    spec = with_chosen_solver(spec)
    bounds = precompute(session, spec=spec, model=problem, seed=seed)
    return bounds, solve(session, spec=spec, model=problem, bounds=bounds, seed=seed)
