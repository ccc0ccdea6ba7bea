"""The stages of `variance`, in order."""

from functools import partial

from optrial.flows.files import Files
from optrial.store.artifact import Artifact
from optrial.tasks.session import Session
from optrial.tasks.time_limit import with_sufficient_limit
from optrial.tasks.variance import ingest
from optrial.tasks.variance.admissibility import admissibility
from optrial.tasks.variance.appraise import appraise
from optrial.tasks.variance.diagnostics import diagnostics
from optrial.tasks.variance.estimate import estimate
from optrial.tasks.variance.linearised import linearised
from optrial.tasks.variance.model import ingest_model
from optrial.tasks.variance.observed import observed
from optrial.tasks.variance.precompute import precompute
from optrial.tasks.variance.simulate import simulate
from optrial.tasks.variance.solve import solve
from optrial.tasks.variance.test import test
from optrial.variance.estimators import ESTIMATORS
from optrial.variance.spec import VarianceSpec
from optrial.variance.steps.solvers import with_chosen_solver


def read_variance_files(files: Files, spec: VarianceSpec, pinned_id: str | None) -> None:
    draws = spec.randomization.file if spec.randomization else None
    files.read(ingest.units_file, spec.units, spec.roles)
    files.read(ingest.network_file, spec.network, {"source": "id", "target": "id"})
    files.read(ingest.draws_file, draws, {"draw": "id", "id": "id"})
    files.read(ingest.bound_file, spec.bound_file, {})
    files.read(ingest.target_file, spec.target_file, {})
    files.read(ingest.outcomes_file, spec.outcomes, {spec.id or pinned_id or "id": "id"})


def run_variance(session: Session, spec: VarianceSpec, seed: int) -> None:
    made, own_units = session.made, session.made.get("variance.ingest.units")
    units = own_units or made.get("assign.ingest.ordered", made["assign.ingest.units"])
    enrolled = None if own_units else made["assign.ingest"]
    assigned = (
        None
        if spec.randomization
        else made.get("assign.solve.waves", made.get("assign.solve.draws"))
    )
    # A file counts by its cells, not by its path.
    declared = spec.randomization and spec.randomization.model_copy(update={"file": None})
    experiment = ingest.ingest(
        session,
        spec=spec.model_copy(update={"randomization": declared}),
        units=units,
        enrolled=enrolled,
        network=made.get("variance.ingest.network"),
        draws=made.get("variance.ingest.draws"),
        assigned=assigned,
    )
    model, seen = ingest_model(session, spec=spec, units=units, enrolled=enrolled), None
    if spec.outcome:
        seen = observed(
            session,
            spec=spec,
            experiment=experiment,
            outcomes=made.get("variance.ingest.outcomes"),
            units=units,
            enrolled=enrolled,
            assigned=assigned,
        )
    used = model if ESTIMATORS[spec.estimator].adjusted else None
    moments = precompute(session, spec=spec, experiment=experiment, model=used, seed=seed)
    given, target = made.get("variance.ingest.bound"), made.get("variance.ingest.target")
    search = partial(_search, experiment, moments, model, given, target)
    solved, judged, linear = search(
        session, with_sufficient_limit(session, spec, solve.name, search)
    )
    test(session, experiment=experiment, moments=moments, solved=solved, judged=judged)
    plan = {"experiment": experiment, "model": model, "moments": moments, "solved": solved}
    plan["linearised"] = linear
    appraise(session, spec=spec, ahead=not seen, **plan)
    if seen:
        estimate(
            session,
            observed=seen,
            variance_estimator=spec.variance_estimator,
            missing_outcomes=spec.missing_outcomes,
            level=spec.level,
            **plan,
        )
    if spec.simulate and not session.stop.is_set():
        simulate(session, spec=spec, units=units, enrolled=enrolled, seed=seed, **plan)
    if spec.diagnostics and not session.stop.is_set():
        diagnostics(session, experiment=experiment, moments=moments, solved=solved, seed=seed)


def _search(
    experiment: Artifact,
    moments: Artifact,
    model: Artifact,
    given: Artifact | None,
    target: Artifact | None,
    session: Session,
    spec: VarianceSpec,
) -> tuple[Artifact, Artifact, Artifact]:
    spec = with_chosen_solver(spec)
    solved = solve(session, spec=spec, moments=moments, model=model, given=given, target=target)
    linear = linearised(
        session,
        spec=spec,
        experiment=experiment,
        moments=moments,
        model=model,
        target=target,
        aimed=spec.aimed,
    )
    judged = admissibility(session, moments=moments, solved=solved, time_limit=spec.time_limit)
    return solved, judged, linear
