"""The stages of `variance`, in order."""

from functools import partial

from optrial import limits
from optrial.assign.spec import AssignSpec
from optrial.errors import listing
from optrial.flows.files import Files
from optrial.spec.base import as_list
from optrial.spec.roles import parsed
from optrial.store.artifact import Artifact
from optrial.tasks.session import Session
from optrial.tasks.stage import PENDING
from optrial.tasks.time_limit import with_sufficient_limit
from optrial.tasks.variance import ingest
from optrial.tasks.variance.admissibility import admissibility
from optrial.tasks.variance.diagnostics import diagnostics
from optrial.tasks.variance.estimate import estimate
from optrial.tasks.variance.heterogeneity import heterogeneity
from optrial.tasks.variance.linearised import linearised
from optrial.tasks.variance.model import ingest_model
from optrial.tasks.variance.observed import observed
from optrial.tasks.variance.power import power_analysis
from optrial.tasks.variance.precompute import precompute
from optrial.tasks.variance.simulate import simulate
from optrial.tasks.variance.solve import solve
from optrial.tasks.variance.structure import matrices, structure
from optrial.tasks.variance.test import test
from optrial.variance.estimators import ESTIMATORS
from optrial.variance.spec import VarianceSpec
from optrial.variance.steps.form import is_structured
from optrial.variance.steps.solvers import with_chosen_solver


def read_variance_files(
    files: Files, spec: VarianceSpec, pinned_id: str | None, named_arms: bool
) -> None:
    """Reads each table that the `variance` section names, as a stage of its own."""
    draws = spec.randomization.file if spec.randomization else None
    files.read(ingest.units_file, spec.units, spec.roles)
    files.require_ids(ingest.units_file, spec.units, "variance.id", spec.id or pinned_id)
    files.read(ingest.network_file, spec.network, {"source": "id", "target": "id"})
    files.read(
        ingest.draws_file,
        draws,
        {"draw": "id", "id": "id"} | ({"arm": "label"} if spec.control else {}),
    )
    files.read(ingest.bound_file, spec.bound_file, {})
    files.read(ingest.target_file, spec.target_file, {})
    labelled = dict.fromkeys(spec.treatments if spec.names_arms or named_arms else (), "label")
    files.read(ingest.outcomes_file, spec.outcomes, labelled | {spec.id or pinned_id or "id": "id"})


def reread_units(files: Files, spec: VarianceSpec, assign: AssignSpec | None) -> None:
    """Reads the units of `assign` again, if an earlier release read them and the file is unchanged.

    A delivered assignment keeps its table as that release read it, but the analysis needs the
    labels as this one reads them.
    """
    session = files.session
    stored = session.made.get("assign.ingest.units")
    if spec.units or not stored or stored is PENDING or "corrected" in stored.notes:
        return
    if "reading" not in stored.notes or not (spec.by or spec.effect_model or spec.model != "1"):
        return
    then = stored.manifest["parameters"]["file"]
    if (
        assign
        and "assign.ingest.ordered" not in session.made
        and files.digest(assign.units, assign.roles) == then
    ):
        files.read(ingest.reread_file, assign.units, assign.roles)
        if (
            session.made[ingest.reread_file.name].notes["reading"]["rows"]
            == stored.notes["reading"]["rows"]
        ):
            return
        session.discard(ingest.reread_file.name)
    table = stored.table("table")
    used = parsed([], [spec.model, spec.effect_model])
    named = {*as_list(spec.by), *(name for factor in used for name in factor.names_by_use()[0])}
    if doubtful := sorted(named & set(table.select_dtypes(float))):
        session.warn(
            f"An earlier release read {stored.notes['name']}, and took the labels of"
            f" {listing(doubtful)} for numbers, so any such as 1.1 and 1.10 are merged. To keep"
            " them apart, give that table as `variance.units` too."
        )


def run_variance(session: Session, spec: VarianceSpec, seed: int) -> None:
    """Runs the stages from the experiment to the bound, the estimate and any simulation."""
    made = session.made
    own_units = session.made.get("variance.ingest.units")
    tables = ("variance.ingest.reread", "assign.ingest.ordered", "assign.ingest.units")
    units = own_units or next(made[name] for name in tables if name in made)
    network = made.get("variance.ingest.network")
    outcomes = made.get("variance.ingest.outcomes")
    # A file counts by its cells, not by its path.
    design = spec.randomization and spec.randomization.model_copy(update={"file": None})
    declared = spec.model_copy(update={"randomization": design})
    enrolled = None if own_units else made["assign.ingest"]
    if spec.where:
        enrolled = ingest.where(session, spec=declared, units=units, linked=bool(network))
    drawn = {
        "assigned": None
        if design
        else made.get("assign.solve.waves", made.get("assign.solve.draws")),
        "assigned_units": None if design else made["assign.ingest"],
    }
    experiment = ingest.ingest(
        session,
        spec=declared,
        units=units,
        enrolled=enrolled,
        network=network,
        draws=made.get("variance.ingest.draws"),
        treatment=spec.treatment if spec.reads_arms else None,
        outcomes=outcomes if spec.reads_arms else None,
        **drawn,
    )
    model = ingest_model(session, spec=spec, units=units, enrolled=enrolled)
    seen = None
    asked = None
    if spec.by or spec.effect_model:
        asked = heterogeneity(session, spec=spec, units=units, enrolled=enrolled)
    if spec.outcome:
        seen = observed(
            session,
            spec=spec,
            experiment=experiment,
            outcomes=outcomes,
            units=units,
            enrolled=enrolled,
            **drawn,
        )
    plan = {"experiment": experiment, "model": model} | _bound(
        session, spec, experiment, model, seed
    )
    power_analysis(session, spec=spec, **plan)
    if seen:
        estimate(
            session,
            observed=seen,
            variance_estimator=spec.variance_estimator,
            missing_outcomes=spec.missing_outcomes,
            level=spec.level,
            seed=seed,
            asked=asked,
            measure=spec.measure,
            horizon=spec.horizon,
            comparisons=spec.comparisons,
            planned_size=spec.planned_units or spec.planned_events,
            randomization_test=spec.randomization_test,
            **plan,
        )
    if spec.simulate and not session.stop.is_set():
        simulate(session, spec=spec, units=units, enrolled=enrolled, seed=seed, **plan)
    if spec.diagnostics and not session.stop.is_set():
        diagnostics(
            session,
            experiment=experiment,
            moments=plan["moments"],
            solved=plan["solved"],
            seed=seed,
        )


def _bound(
    session: Session, spec: VarianceSpec, experiment: Artifact, model: Artifact, seed: int
) -> dict[str, Artifact]:
    """Finds the bound and verifies it. Returns the artifacts that the analysis needs, by role."""
    adjusted = ESTIMATORS[spec.estimator].adjusted
    if PENDING not in (experiment, model):
        shape = experiment.facts["shape"]
        slopes = adjusted * (model.facts["columns"] - 1)
        if is_structured(spec, shape, slopes, spec.aimed):
            return {"structured": _structured(session, spec, experiment)}
    used = model if adjusted else None
    moments = precompute(session, spec=spec, experiment=experiment, model=used, seed=seed)
    given, target = (session.made.get(f"variance.ingest.{name}") for name in ("bound", "target"))
    search = partial(_search, experiment, moments, model, given, target)
    solved, judged, linear = search(
        session, with_sufficient_limit(session, spec, solve.name, search)
    )
    test(session, experiment=experiment, moments=moments, solved=solved, judged=judged)
    return {"moments": moments, "solved": solved, "linearised": linear}


def _structured(session: Session, spec: VarianceSpec, experiment: Artifact) -> Artifact:
    def search(session: Session, spec: VarianceSpec) -> list[Artifact]:
        return [structure(session, spec=spec, experiment=experiment)]

    (found,) = search(session, with_sufficient_limit(session, spec, structure.name, search))
    test(session, experiment=experiment, structured=found)
    shape = experiment.facts["shape"]
    fits = shape["arms"] == 2 and 2 * shape["units"] <= limits.VARIANCE_OUTCOMES
    if spec.matrices and fits and not session.stop.is_set():
        matrices(session, experiment=experiment, structured=found)
    return found


def _search(
    experiment: Artifact,
    moments: Artifact,
    model: Artifact,
    given: Artifact | None,
    target: Artifact | None,
    session: Session,
    spec: VarianceSpec,
) -> tuple[Artifact, Artifact, Artifact]:
    """Runs the stages that share the time limit: the bound, its linearised form, and the test."""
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
