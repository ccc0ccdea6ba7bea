"""The stages of `design`, in order."""

from functools import partial

from optrial.design.spec import DesignSpec
from optrial.design.steps.solve.sequence import solve_in_order
from optrial.design.steps.solve.solvers import convex_solver, with_chosen_solver
from optrial.flows.files import Files
from optrial.models.families import FAMILIES
from optrial.runtime.outlook import DEFAULT_SECONDS
from optrial.store.artifact import Artifact
from optrial.tasks.design.covariance_bounds import covariance_bounds
from optrial.tasks.design.describe import describe
from optrial.tasks.design.fewest import fewest
from optrial.tasks.design.ingest import candidates_file, fixed_runs_file, ingest
from optrial.tasks.design.method import check_method
from optrial.tasks.design.precompute import precompute
from optrial.tasks.design.solve import solve
from optrial.tasks.design.test import test
from optrial.tasks.session import Session
from optrial.tasks.stage import PENDING
from optrial.tasks.time_limit import is_proven, with_sufficient_limit


def read_design_files(files: Files, spec: DesignSpec, roles: dict[str, str]) -> None:
    """`roles` are those that `assign` gives to columns, if it takes its units from the design."""
    files.read(candidates_file, spec.candidates, roles)
    files.read(fixed_runs_file, spec.fixed_runs, spec.column_roles | roles)


def run_design(session: Session, spec: DesignSpec, seed: int) -> None:
    """Build, solve, verify and describe the design."""
    if test.name not in session.made:  # else it came with a delivered assignment
        spec = _design(session, spec, seed)
    describe(
        session,
        model=session.made[ingest.name],
        solved=session.made[solve.name],
        seed=seed,
        effect_size=spec.effect_size,
        difference=spec.difference,
        alpha=spec.alpha,
        power=spec.power,
        goal=spec.plain_goal,
        reduce=spec.reduce,
        gaussian=FAMILIES[spec.family].is_normal,
        seconds=min(0.5 + spec.seconds / 10, 5.0),
    )


def _design(session: Session, spec: DesignSpec, seed: int) -> DesignSpec:
    """Find and verify the design. Returns the spec with the time limit that was used."""
    candidates, fixed = (
        session.made.get(f"design.ingest.{name}") for name in ("candidates", "fixed_runs")
    )
    if spec.power:
        sized = fewest(
            session, spec=spec, candidates=candidates, fixed=fixed, seconds=spec.seconds, seed=seed
        )
        spec = spec if sized is PENDING else spec.model_copy(update={"runs": sized.facts["runs"]})
    model = ingest(
        session,
        spec=spec,
        candidates=candidates,
        fixed=fixed,
        needs_list=spec.needs_list,
        reduce_at=spec.planning_alpha,
    )
    if spec.method in ("milp", "misocp"):
        solver = with_chosen_solver(spec).solver
        check_method(session, model=model.only("problem"), method=spec.method, solver=solver)
    by_default = spec.model_copy(update={"time_limit": DEFAULT_SECONDS})
    patient = spec.time_limit is not None
    if patient and spec.seconds >= DEFAULT_SECONDS:
        patient = not is_proven(session, by_default, partial(_search, model, seed, False))
    search = partial(_search, model, seed, patient)
    spec = spec if patient else by_default
    spec = with_sufficient_limit(session, spec, solve.name, search)
    start, solved, _ = search(session, spec)
    test(session, model=model, start=start, solved=solved)
    return spec


def _search(
    model: Artifact, seed: int, patient: bool, session: Session, spec: DesignSpec
) -> tuple[Artifact | None, Artifact, Artifact | None]:
    """The solving sequence as cached stages. Each sees only what it needs of the model."""
    by_points = bool(model.facts.get("layout"))
    return solve_in_order(
        spec,
        by_points,
        find_start=lambda feasible: precompute(
            session,
            model=model.only("problem"),
            seed=seed,
            time_limit=spec.seconds,
            need_feasible=feasible,
        ),
        refutation=lambda start: (
            start if start is not PENDING and "infeasible" in start.facts else None
        ),
        bound_covariance=lambda start: covariance_bounds(
            session,
            model=model.only("problem", "terms"),
            start=start,
            solver=convex_solver(spec),
            time_limit=spec.seconds,
        ),
        search=lambda start, bounds: solve(
            session,
            spec=with_chosen_solver(spec),
            model=model.only("problem", "interactions", *["layout"] * by_points),
            start=start,
            bounds=bounds,
            seed=seed,
            patient=patient,
        ),
    )
