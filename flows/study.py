"""One run of a study: its parts in order, its record, and its results folder."""

from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from optrial.delivery.publish import assemble_result, publish
from optrial.delivery.result import RunResult
from optrial.errors import InputError, NoSolutionError, suggestion
from optrial.flows.assign import read_assign_files, run_assign
from optrial.flows.design import read_design_files, run_design
from optrial.flows.files import Files
from optrial.flows.pins import adopt
from optrial.flows.variance import read_variance_files, run_variance
from optrial.store.runs import Run, find_run, pin, recording
from optrial.study.load import Spec
from optrial.tasks.registry import all_stages
from optrial.tasks.report import report
from optrial.tasks.session import Session
from optrial.text import confined, slug


@dataclass(frozen=True)
class Request:
    spec: Spec
    out: Path
    root: Path | None = None
    """The served folder, outside which nothing is read or written."""


def require_known_stages(refresh: tuple[str, ...]) -> None:
    known = sorted({"all", *(word for stage in all_stages() for word in stage.name.split("."))})
    for word in (word for name in refresh for word in name.split(".") if word not in known):
        raise InputError(f"`--refresh`: there is no stage `{word}`. {suggestion(word, known)}")


def run_stages(session: Session, spec: Spec, root: Path | None = None) -> list[str]:
    """Returns the parts that Ctrl-C left out. Nothing outside `root` is read."""
    study, skipped = spec.study, []
    pins = {part: find_run(session.store, run) for part, run in study.pin if run}
    _read_files(Files(session, spec.folder, root), spec, pins)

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
    if due("assign") and study.assign:
        run_assign(session, study.assign, spec)
    if due("variance") and study.analysis:
        run_variance(session, study.analysis, study.seed)
    reported = sorted(
        {stage.name for stage in all_stages() if stage.reported} & session.made.keys()
    )
    report(session, sweep=None, **{name: session.made[name] for name in reported})
    return skipped


def _read_files(files: Files, spec: Spec, pins: dict[str, Run]) -> None:
    """All of them first, so that a bad one is found before anything is solved."""
    design, assign, variance = spec.study.design, spec.study.assign, spec.study.analysis
    if design and "design" not in pins:
        read_design_files(files, design, assign.roles if assign and not assign.units else {})
    if assign and "assign" not in pins:
        read_assign_files(files, assign)
    if variance:
        pinned = pins["assign"].spec.get("assign", {}) if "assign" in pins else {}
        read_variance_files(files, variance, pinned.get("id"))


def run_once(request: Request, session: Session) -> RunResult:
    spec, store, study = request.spec, session.store, request.spec.study
    confined(request.out, request.root)
    # Two runs at once would each assign the new arrivals in ignorance of the other.
    in_turn = (
        store.locked(f"name-{slug(spec.name)}")
        if study.assign and study.assign.keep_earlier
        else nullcontext()
    )
    with recording(store, spec.name, spec.data) as run, in_turn:
        session.records = run.stages
        for warning in spec.warnings:
            session.notify(f"warning: {warning}")
        skipped = run_stages(session, spec, request.root)
        warnings = [*spec.warnings, *session.warnings()]
        if session.stop.is_set():
            left = f" It did not reach {' or '.join(skipped)}." if skipped else ""
            warnings.append(f"The run was interrupted, and delivers the best found so far.{left}")
            session.notify(f"warning: {warnings[-1]}")
        result = assemble_result(run, session.made, warnings)
        if not result.keys() & {"design", "assign", "variance"}:
            raise NoSolutionError("Interrupted before anything was solved.")
        run.result, run.status = result, "interrupted" if session.stop.is_set() else "completed"
        return publish(store, run, session.made, request.out)
