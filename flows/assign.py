"""The stages of `assign`, in order."""

import secrets
from functools import partial

from optrial.assign.spec import AssignSpec, combinations, in_ratios
from optrial.assign.steps.seed import Seed
from optrial.assign.steps.solvers import with_chosen_solver
from optrial.errors import InputError, listing
from optrial.flows import reuse
from optrial.flows.files import Files
from optrial.flows.standing import refuse_changed_covariates, refuse_changed_units
from optrial.ledger.entries import rows_of
from optrial.ledger.history import History
from optrial.ledger.renamed import find_renamed_study
from optrial.ledger.rewritten import refuse_rewritten_ids
from optrial.ledger.standing import why_it_stands
from optrial.store.artifact import Artifact
from optrial.tasks.assign.blocks import blocks
from optrial.tasks.assign.describe import describe
from optrial.tasks.assign.draws import draws
from optrial.tasks.assign.earlier import earlier
from optrial.tasks.assign.enrolled import enrolled
from optrial.tasks.assign.ingest import ingest, load_labels, load_problem, units_file
from optrial.tasks.assign.ordered import ordered
from optrial.tasks.assign.power import power
from optrial.tasks.assign.precompute import precompute
from optrial.tasks.assign.solve import solve
from optrial.tasks.assign.test import test
from optrial.tasks.assign.waves import recorded_waves, waves
from optrial.tasks.session import Session
from optrial.tasks.stage import PENDING, Stage
from optrial.tasks.time_limit import with_sufficient_limit

_RANDOM = ("coin_flip", "pivotal")


def read_assign_files(files: Files, spec: AssignSpec) -> None:
    """Read the table of units, if the spec names one."""
    files.read(units_file, spec.units, spec.roles)
    files.require_ids(units_file, spec.units, "assign.id", spec.id)


def run_assign(session: Session, spec: AssignSpec, history: History) -> None:
    """Assign the units unless a delivery was restored, and then add a factorial's treatments, and
    join the waves or forecast power."""
    if spec.factorial and not history.reassign:
        _refuse_reordered_treatments(history, spec.factorial)
    if test.name not in session.made:  # else a delivery was restored whole
        _assign(session, spec, history)
    if spec.factorial:
        describe(session, spec=spec, tested=session.made[test.name])
    if spec.keep_earlier and (spec.draws or spec.block_sizes):
        _join_waves(session, history)
    elif spec.draws:
        power(session, spec=spec, model=session.made[ingest.name], drawn=session.made[draws.name])


def _assign(session: Session, spec: AssignSpec, history: History) -> None:
    """Build the problem, and take the assignment from an earlier delivery or else make it."""
    whole = history.spec
    rolling = spec.keep_earlier
    study = None if "seed" in whole.data else whole.study_name
    count = len(history.entries)
    seed = Seed(
        number=whole.study.seed,
        study=study,
        wave=count + 1 if rolling else None,
        restart=count * history.reassign,
    )
    units = session.made.get("assign.ingest.units") or enrolled(
        session, tested=session.made["design.test"]
    )
    before = earlier(session, rows=rows_of(history.binding)) if rolling else None
    if units is not PENDING and history.current and not history.reassign:
        refuse_rewritten_ids(history, units)

    def model_of(table: Artifact) -> Artifact:
        drawn_wave = rolling and spec.draws > 0
        searched = rolling and not spec.draws and not spec.block_sizes
        rounding = seed if searched and (spec.treated_share or in_ratios(spec)) else None
        return ingest(
            session,
            spec=spec,
            units=table,
            earlier=before,
            drawn_wave=drawn_wave,
            rounding=rounding,
        )

    with history.explaining_lost_units(session.made):
        model = model_of(units)
    delivered = None
    if model is not PENDING:
        refuse_changed_units(history, model)
    if model is not PENDING and not history.entries and not history.reassign:
        _look_for_former_self(session, history, model)
    if (
        model is not PENDING
        and history.frozen
        and not history.spec.data["assign"].get("keep_earlier")
    ):
        _refuse_arrivals(history, model)
    if spec.block_sizes or (model is not PENDING and model.facts.get("unoptimised")):
        _randomize_without_search(session, spec, history, seed, units, model, before)
        return
    deciding = draws if spec.draws else solve
    if not rolling and model is not PENDING and not session.refreshes(deciding.name):
        same = partial(reuse.same_settings, history=history, part="assign", keys=ingest.keys)
        delivered = next(filter(same, reuse.deliveries(history)), None)
    if delivered and delivered.content(ingest.name) != model.content:
        then = delivered.artifact(ingest.name)
        if reuse.same_ids(model, then) and not reuse.same_order(model, then):
            units = ordered(session, units=units, now=model, then=then)
            model = model_of(units)
        reread = history.rereading(session.made) is not None
        if reuse.same_order(model, then) and reuse.same_units(model, then, reread):
            model = reuse.restore(session, delivered, ingest.name)
        else:
            delivered = None
    if not delivered and model is not PENDING and not session.refreshes(deciding.name):
        refuse_changed_covariates(history)

    def kept(*stages: "Stage[...]") -> list[Artifact]:
        """The delivery's artifacts, unless their settings changed."""
        keys = [key for stage in stages for key in stage.keys]
        if not delivered or not reuse.same_settings(delivered, history, "assign", keys):
            return []
        if not delivered.record(stages[-1].name):
            return []
        return [reuse.restore(session, delivered, stage.name) for stage in stages]

    search = partial(
        _search,
        model.only("problem"),
        seed.for_this_study if spec.method in _RANDOM else seed.number,
    )
    # With draws the pick is the assignment, so the search may run again without moving anybody.
    bounds, solved = ([] if spec.draws else kept(precompute, solve)) or search(
        session, with_sufficient_limit(session, spec, solve.name, search)
    )
    drawn = None
    if spec.draws and (not rolling or model is PENDING or len(load_problem(model).free)):
        (drawn,) = kept(draws) or [draws(session, spec=spec, model=model, luck=seed)]
    test(
        session,
        units=units,
        model=model,
        bounds=bounds,
        solved=solved,
        drawn=drawn,
        earlier=before,
        seed=seed.number,
    )


def _randomize_without_search(
    session: Session,
    spec: AssignSpec,
    history: History,
    seed: Seed,
    units: Artifact,
    model: Artifact,
    before: Artifact | None,
) -> None:
    """A wave that is only randomized: in permuted blocks, or while some arm is too small for any
    assignment to be better than another."""
    arrivals = model is PENDING or len(load_problem(model).free)
    allocated = drawn = None
    if spec.block_sizes and arrivals:
        # A secret of this run alone, so that no spec, cache or what-if foretells an allocation.
        secret = secrets.token_bytes(32)
        recorded = recorded_waves(history.binding)
        branch = history.contents.branch
        allocated = blocks(
            session, spec=spec, model=model, secret=secret, branch=branch, **recorded
        )
    elif spec.draws and arrivals:
        drawn = draws(session, spec=spec, model=model, luck=seed)
    test(
        session,
        units=units,
        model=model,
        seed=seed.for_this_study,
        drawn=drawn,
        earlier=before,
        allocated=allocated,
    )


def _refuse_arrivals(history: History, model: Artifact) -> None:
    """Refuse new units in a study that cannot be assigned again, because somebody was erased."""
    from optrial.assign.steps.describe import present_ids
    from optrial.ledger.rows import arms_in
    from optrial.tables.units import id_index

    ids = id_index(present_ids(load_labels(model)))
    if len(new := ids.difference(arms_in(rows_of(history.current)).index)):
        raise InputError(
            f"Units {listing(new)} are new, and since an erasure the assignment cannot be"
            " made again"
            " with them. Set `keep_earlier: true` to assign them as a wave, or run with"
            " `--reassign` to assign everyone afresh."
        )


def _refuse_reordered_treatments(history: History, factorial: dict[str, list[str]]) -> None:
    """Refuse an order of the treatments under which a delivered arm, such as N/Y, would keep its
    name and mean other treatments."""
    now = list(factorial)
    # A run that only named or renamed the treatments added no entry to the ledger.
    for run in [*history.ledger_runs[-1:], *(entry.run for entry in history.current)]:
        then = run.spec.get("assign", {}).get("factorial") or {}
        shifted = any(name in now and now.index(name) != k for k, name in enumerate(then))
        if shifted and set(combinations(then)) & set(combinations(factorial)):
            raise InputError(
                f"`assign.factorial`: run {run.id} had the treatments in the order"
                f" {listing(then)}, so this order would change what units already assigned are"
                " given. Put them back in that order, or run with `--reassign`."
            )


def _look_for_former_self(session: Session, history: History, model: Artifact) -> None:
    """Warn, or refuse if arms must stand, when a renamed or moved study has these units."""
    from optrial.tables.units import id_index

    if not (found := find_renamed_study(history, id_index(load_labels(model).ids))):
        return
    place, entries = found
    name = history.spec.study_name
    old = entries[-1].run.name
    fact = f"The study {name!r} has no ledger, but {place} has some of its units, under {old!r}."
    mend = f"To go on with that study, set `name: {old}`"
    if place != "the store":
        mend += f", or rename that ledger to {history.ledger.folder.name}"
    if name == old:
        mend = f"To go on with that study, move that ledger to {history.ledger.folder}"
    rolling = history.spec.data["assign"].get("keep_earlier") or entries[-1].keeps_earlier
    if rolling or why_it_stands(history.spec):
        raise InputError(f"{fact} {mend}. To start afresh, run with `--reassign`.")
    session.warn(f"{fact} They are assigned afresh. {mend}.")


def _join_waves(session: Session, history: History) -> None:
    made = session.made
    entries = history.binding
    if PENDING in (made[ingest.name], made[test.name]):
        waves(session, model=PENDING, tested=PENDING)
        return
    decided = {name: made[name].content for name in (draws.name, blocks.name) if name in made}
    if decided and not (entries and all(entries[-1].content(n) == c for n, c in decided.items())):
        entries = [*entries, *history.upcoming(made)]
    if recorded := recorded_waves(entries):
        waves(session, model=made[ingest.name], tested=made[test.name], **recorded)


def _search(
    problem: Artifact, seed: int, session: Session, spec: AssignSpec
) -> tuple[Artifact, Artifact]:
    spec = with_chosen_solver(spec)
    bounds = precompute(session, spec=spec, model=problem, seed=seed)
    return bounds, solve(session, spec=spec, model=problem, bounds=bounds, seed=seed)
