"""One run from start to finish: the chain, its record, and the results folder."""

from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from optrial.delivery.publish import assemble_result, publish
from optrial.delivery.result import RunResult
from optrial.errors import InputError, NoSolutionError, suggestion
from optrial.flows.chain import Chain
from optrial.store.runs import recording
from optrial.study.load import Spec
from optrial.tasks.session import Session
from optrial.text import confined, slug

_STAGE_WORDS = (
    *("all", "design", "assign", "variance", "ingest", "precompute", "solve", "test", "report"),
    *("candidates", "fixed_runs", "units", "network", "draws", "bound", "target", "outcomes"),
    *("model", "method", "observed", "covariance_bounds", "admissibility", "describe"),
    *("estimate", "simulate", "diagnostics"),
)


@dataclass(frozen=True)
class Request:
    spec: Spec
    out: Path
    root: Path | None = None
    """The served folder, outside which nothing is read or written."""


def require_known_stages(refresh: tuple[str, ...]) -> None:
    for word in (word for name in refresh for word in name.split(".") if word not in _STAGE_WORDS):
        raise InputError(
            f"`--refresh`: there is no stage `{word}`. {suggestion(word, _STAGE_WORDS)}"
        )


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
        skipped = Chain(session, spec, request.root).run()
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
