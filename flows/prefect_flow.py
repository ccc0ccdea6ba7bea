"""The pipeline as a Prefect flow. The store stays the cache; Prefect only records."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any
from uuid import UUID

import httpx
import prefect.runtime
from prefect import flow, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.context import SyncClientContext
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_URL, temporary_settings
from prefect.states import Cancelled, Completed, Failed
from prefect.task_runners import ThreadPoolTaskRunner

from optrial.delivery.prefect_artifacts import publish_artifacts
from optrial.delivery.prefect_events import emit_events
from optrial.delivery.result import RunResult, UnpublishedError
from optrial.delivery.traces import leave_trace
from optrial.errors import OptrialError
from optrial.flows.prefect_cancel import stopping_on_cancel
from optrial.flows.prefect_stages import as_task, log
from optrial.flows.study import Request
from optrial.flows.sweep import AT_ONCE, run_request
from optrial.runtime.cluster import OpaqueCall, apply_call, capacity, dask_client, in_order
from optrial.runtime.monitor import Mapper
from optrial.tasks.session import Session, to_stderr

FLOW_NAME = "optrial"


def _mapper(runner: Any, name: str, ahead: int) -> Mapper:
    job = task(name=name, cache_policy=NO_CACHE, persist_result=False)(apply_call)
    return lambda function, items: in_order(
        lambda item: runner.submit(job, {"call": OpaqueCall(function, item)}), items, ahead
    )


@contextmanager
def _dask(address: str | None) -> Iterator[Mapper | None]:
    if address is None:
        yield None
        return
    with dask_client(address) as client:
        from prefect_dask import DaskTaskRunner

        with DaskTaskRunner(address=client.scheduler.address) as runner:
            yield _mapper(runner, "on dask", capacity(client))


def run_in_flow(
    request: Request, session: Session, dask: str | None
) -> tuple[RunResult | OptrialError, State[Any]]:
    """Run a request inside a flow. Returns the result or error, and the flow's final state."""
    session = replace(session, notify=log, execute=as_task)
    flow_run = UUID(prefect.runtime.flow_run.id)
    outcome = None
    leave_trace(session.store, flow_run)
    try:
        with stopping_on_cancel(session, flow_run) as cancelled:
            outcome = _outcome(request, session, dask)
            if isinstance(outcome, RunResult):
                get_run_logger().info(repr(outcome))
            done = outcome.done if isinstance(outcome, UnpublishedError) else outcome
            if isinstance(done, RunResult):
                publish_artifacts(session.store, done, session.made)
                emit_events(done)
    finally:
        run = outcome.id if isinstance(outcome, RunResult) else None
        leave_trace(session.store, flow_run, ended=True, run=run, error=None if run else outcome)
    if not run:
        get_run_logger().error(str(outcome))
    if cancelled.is_set():
        said = f"Run {run} delivered the best result so far." if run else str(outcome)
        return outcome, Cancelled(message=said)
    return outcome, Completed(message=f"Run {run}") if run else Failed(message=str(outcome))


def _outcome(request: Request, session: Session, dask: str | None) -> RunResult | OptrialError:
    try:
        with (
            ThreadPoolTaskRunner[Any](max_workers=AT_ONCE) as threads,
            _dask(dask) as session.mapper,
        ):
            try:
                return run_request(request, session, _mapper(threads, "combination", 10**6))
            finally:
                session.stop.set()  # on a crash, end the solvers before waiting for them
    except OptrialError as error:
        return error


@dataclass
class _Call:
    """A run started in this process, and how it ended."""

    arguments: tuple[Request, Session, str | None]
    outcome: RunResult | OptrialError | None = None


# Not a parameter or a closure: Prefect stores the former, and sends the latter to Dask.
_call: ContextVar[_Call] = ContextVar("optrial_call")


@flow(name=FLOW_NAME, persist_result=False)
def _study(spec: str) -> State[Any]:
    call = _current_call()
    call.outcome, state = run_in_flow(*call.arguments)
    return state


def _current_call() -> _Call:
    """Return the current call. It is a function since Dask cannot pickle a global ContextVar."""
    return _call.get()


class _FailFastIfGone:
    """An HTTP hook that fails at once if the server has gone, where Prefect retries for a
    minute."""

    def __init__(self, answers: Callable[[], bool]) -> None:
        self.answers = answers
        self.gone = False

    def __call__(self, request: httpx.Request) -> None:
        if self.gone or request.extensions.get("tried"):
            self.gone = not self.answers()
        request.extensions["tried"] = True
        if self.gone:
            raise ConnectionError


def _abandon_backlog() -> None:
    """Drop the unsent logs and events, which Prefect would retry for minutes at exit.

    Unlike the command line's `exit_without_the_server`, this leaves the process running, as a
    caller in Python needs.
    """
    logging.getLogger("prefect._internal.concurrency").setLevel(logging.CRITICAL)
    kinds: list[Any] = [EventsWorker, APILogWorker]
    for worker in [worker for kind in kinds for worker in kind._instances.values()]:
        if worker._task and worker._loop:
            worker._loop.call_soon_threadsafe(worker._task.cancel)


def run_on_server(
    request: Request,
    session: Session,
    url: str,
    auth: str | None,
    dask: str | None,
    answers: Callable[[], bool],
) -> RunResult:
    """Run a request from the terminal or from Python as a flow on the server at `url`.

    `answers` tests whether the server is still up. If it goes down, the run still finishes.
    """
    _call.set(call := _Call((request, session, dask)))
    client = {"event_hooks": {"request": [_FailFastIfGone(answers)]}, "timeout": 15}
    state = None
    try:
        with (
            temporary_settings({PREFECT_API_URL: url, PREFECT_API_AUTH_STRING: auth}),
            SyncClientContext(client),
        ):
            state = _study(request.spec.source, return_state=True)
    except (ConnectionError, httpx.HTTPError):
        _abandon_backlog()
        lost = f"The Prefect server at {url} stopped answering"
        if call.outcome is None:
            raise OptrialError(f"{lost}. Start it, or run with `--no-server`.") from None
        to_stderr(f"warning: {lost}, so it has not recorded the end of this run.")
    return _result(call, state)


def run_as_subflow(request: Request, session: Session, dask: str | None) -> RunResult:
    """Run a request from within the caller's flow or task, on whatever server that uses."""
    _call.set(call := _Call((request, session, dask)))
    named = _study.with_options(flow_run_name=lambda: request.spec.name)
    return _result(call, named(request.spec.source, return_state=True))


def _result(call: _Call, state: State[Any] | None) -> RunResult:
    if isinstance(call.outcome, RunResult):
        return call.outcome
    if call.outcome is not None:
        raise call.outcome
    assert state is not None
    state.result()  # raises what crashed the flow
    raise OptrialError(f"The flow run ended as {state.name}.")
