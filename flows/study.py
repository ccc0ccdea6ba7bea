"""One run of a study: its parts in order, its record, and its results folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optrial.connections.retry import Retries
from optrial.connections.sources import Sources
from optrial.delivery.publish import publish, require_room_to_publish
from optrial.delivery.result import RunResult, UnpublishedError
from optrial.delivery.write_results import assemble_result, write_results
from optrial.errors import InputError, NoSolutionError, OptrialError, listing, suggestion
from optrial.flows.assign import read_assign_files, run_assign
from optrial.flows.design import read_design_files, run_design
from optrial.flows.erased import suppressions, warn_of_unfinished_erasure, with_frozen_assignment
from optrial.flows.files import Files
from optrial.flows.peeking import warn_of_peeking
from optrial.flows.pins import adopt, warn_of_arrivals
from optrial.flows.reuse import restore_if_unchanged
from optrial.flows.variance import read_variance_files, reread_units, run_variance
from optrial.ledger.consistency import Delivered
from optrial.ledger.history import History, opened_history
from optrial.spec.roles import ID, LABEL
from optrial.store.runs import Run, find_run, pin, recording
from optrial.study.load import Spec
from optrial.study.spec import SECTIONS
from optrial.tasks.design.ingest import candidates_file
from optrial.tasks.registry import all_stages
from optrial.tasks.report import report
from optrial.tasks.session import Session
from optrial.text import confined


@dataclass(frozen=True)
class Request:
    """What to run: a spec, its results folder, and whether to assign all units again."""

    spec: Spec
    out: Path
    root: Path | None = None
    """The served folder, outside which nothing is read or written."""
    reassign: bool = False


def require_known_stages(refresh: tuple[str, ...]) -> None:
    """Raise `InputError` if a value of `--refresh` names no stage."""
    known = sorted({"all", *(word for stage in all_stages() for word in stage.name.split("."))})
    for word in (word for name in refresh for word in name.split(".") if word not in known):
        raise InputError(f"`--refresh`: there is no stage `{word}`. {suggestion(word, known)}")


def run_stages(
    session: Session, spec: Spec, history: History | None, root: Path | None = None
) -> list[str]:
    """Read the spec's files, run design, assign and variance in turn, and draw the report.

    Returns the parts that were skipped because of Ctrl-C. Nothing outside `root` is read.
    """
    study = spec.study
    skipped = []
    pins = {part: find_run(session.store, run) for part, run in study.pin if run}
    record = history or (History.unchecked(spec, session.store, root) if "assign" in pins else None)
    sources = Sources(spec.folder, root, Retries(session.notify, session.stop), session.fetched)
    files = Files(session, sources, suppressions(record) if record else {})
    if history and history.frozen:
        spec = with_frozen_assignment(spec, session.warn)
        study = spec.study
        pins = {part: run for part, run in pins.items() if getattr(study.pin, part)}
    _read_files(files, spec, pins)
    if history:
        restore_if_unchanged(session, history)
    if "assign" in pins and study.assign:
        warn_of_arrivals(files, study.assign, pins["assign"])

    def due(part: str) -> bool:
        if session.stop.is_set() and (getattr(study, part) or part in pins):
            skipped.append(part)
        elif part in pins:
            adopt(session, part, pins[part])
            if not session.scratch:
                pin(session.store, pins[part])
        return part not in skipped and part not in pins

    if due("design") and study.design:
        run_design(session, study.design, study.seed)
    if due("assign") and study.assign and history:
        run_assign(session, study.assign, history)
    if due("variance") and study.analysis:
        reread_units(files, study.analysis, study.assign)
        run_variance(session, study.analysis, study.seed)
        warn_of_peeking(session, spec)
    reported = sorted(
        {stage.name for stage in all_stages() if stage.reported} & session.made.keys()
    )
    report(session, sweep=None, **{name: session.made[name] for name in reported})
    return skipped


def _read_files(files: Files, spec: Spec, pins: dict[str, Run]) -> None:
    """Read all files first, so that a bad one is found before anything is solved."""
    design = spec.study.design
    assign = spec.study.assign
    variance = spec.study.analysis
    if design and "design" not in pins:
        roles = assign.roles if assign and not assign.units else {}
        as_text = {name: role for name, role in roles.items() if role in (ID, LABEL)}
        read_design_files(files, design, as_text)
        if assign and not assign.units:
            files.require_ids(candidates_file, design.candidates, "assign.id", assign.id)
    if assign and "assign" not in pins:
        read_assign_files(files, assign)
    if variance:
        pinned = pins["assign"].spec.get("assign", {}) if "assign" in pins else {}
        named = (
            any(map((pinned or spec.data.get("assign") or {}).get, ("arms", "factorial")))
            and not variance.randomization
        )
        read_variance_files(files, variance, pinned.get("id"), named)


def _results_folder(request: Request, session: Session) -> Path:
    """Choose the folder. A what-if never replaces a recorded assignment with another."""
    trying = request.spec.what_if and not request.spec.swept_from
    delivered = Delivered.in_folder(request.out) if trying else None
    if delivered is None:
        return request.out
    from optrial.ledger.rows import arms_of

    tested = session.made.get("assign.test")
    if tested and arms_of(tested).sort_index().equals(delivered.arms().sort_index()):
        return request.out
    session.warn(
        f"{request.out} holds the recorded assignment, and this what-if's differs. So its results"
        f" are in {request.out / 'what-if'}."
    )
    return request.out / "what-if"


def _publish_if_due(
    request: Request, session: Session
) -> tuple[dict[str, Any] | None, OptrialError | None]:
    """Publish, unless the run is a what-if. Returns its part of result.json, and any failure."""
    spec = request.spec
    if not spec.study.publish:
        return None, None
    if spec.what_if or session.stop.is_set():
        kind = "A what-if" if spec.what_if else "An interrupted run"
        session.warn(f"{kind} publishes nothing.")
        return None, None
    try:
        return publish(session, spec, request.root), None
    except OptrialError as error:
        session.notices.append(f"Publishing failed. {error}")
        wanted = spec.study.publish.model_dump(include={"connection", "tables"})
        return wanted | {"changed": [], "error": str(error)}, error


def run_once(request: Request, session: Session) -> RunResult:
    """Run one spec without a sweep: its stages, its ledger entry and its results folder."""
    spec = request.spec
    store = session.store
    confined(request.out, request.root)
    with (
        recording(store, spec.name, spec.data) as run,
        opened_history(spec, store, request.root, request.reassign, request.out) as history,
    ):
        session.records = run.stages
        session.notices = []
        session.study = spec.name
        if history:
            history.run = run
            run.erased = history.contents.erased_digest
            warn_of_unfinished_erasure(history, session.warn)
        for warning in spec.warnings:
            session.warn(warning)
        require_room_to_publish(
            spec, history.contents if history else None, request.out, request.root
        )
        skipped = run_stages(session, spec, history, request.root)
        if session.stop.is_set():
            left = f" It did not reach {' or '.join(skipped)}." if skipped else ""
            session.warn(f"The run was interrupted, and delivers the best found so far.{left}")
        out = _results_folder(request, session)
        entered = None
        if history and "assign.test" in session.made:  # record it before anybody can see it
            entered = history.record(run, session.made, session.warn)
        elif spec.study.pin.assign and "assign.test" in session.made:
            pinned = find_run(store, spec.study.pin.assign)
            History.read(spec, store, request.root).check_pin(
                pinned, session.made["assign.test"], session.warn
            )
        if not session.made.keys() & {f"{part}.test" for part in SECTIONS}:
            raise NoSolutionError("Interrupted before anything was solved.")
        published, failure = _publish_if_due(request, session)
        result = assemble_result(run, session.made, [*session.warnings(), *session.notices])
        result |= {"published": published} if published else {}
        if entered:
            result["assign"]["ledger"] = entered
        run.result = result | {"what_if": spec.what_if}
        run.status = "interrupted" if session.stop.is_set() else "completed"
        try:
            done = write_results(store, run, session.made, out, notify=session.notify)
        except OptrialError:
            if published and published["changed"]:
                session.notify(f"Published {listing(published['changed'])}, before this error.")
            raise
    if failure:  # raised only now, since the run itself stands
        raise UnpublishedError(failure, done)
    return done
