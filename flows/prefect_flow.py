"""The pipeline as a Prefect flow. The store stays the cache; Prefect only records."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from prefect import flow, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.exceptions import MissingContextError
from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_URL, temporary_settings
from prefect.states import Completed, Failed
from prefect.task_runners import ThreadPoolTaskRunner

from optrial.delivery.prefect_artifacts import publish_artifacts
from optrial.delivery.result import RunResult
from optrial.errors import OptrialError
from optrial.flows.study import Request
from optrial.flows.sweep import AT_ONCE, run_request
from optrial.runtime.cluster import Sealed, apply_sealed, capacity, dask_client, in_order
from optrial.runtime.monitor import Mapper
from optrial.tasks.session import Outcome, Session, to_stderr

FLOW_NAME = "optrial"


def log(message: str) -> None:
    to_stderr(message)
    try:
        get_run_logger().log(30 if "warning: " in message[:20] else 20, message)
    except MissingContextError:
        return


def as_task(name: str, work: Callable[[], Outcome]) -> Outcome:
    """Run a stage as a task in this thread, so that signals reach it."""
    outcomes: list[Outcome] = []
    errors: list[OptrialError] = []

    @task(name=name, task_run_name=name, cache_policy=NO_CACHE, persist_result=False)
    def stage() -> State[Any]:
        try:
            outcomes.append(work())
        except OptrialError as error:  # a state, so that the log has the message and no traceback
            errors.append(error)
            return Failed(message=str(error))
        artifact, cached = outcomes[0]
        return Completed(
            name="Cached" if cached else "Completed", message=f"Artifact {artifact.key}"
        )

    state = stage(return_state=True)
    if not outcomes and not errors:
        state.result()
    if errors:
        raise errors[0]
    return outcomes[0]


def _mapper(runner: Any, name: str, ahead: int) -> Mapper:
    job = task(name=name, cache_policy=NO_CACHE, persist_result=False)(apply_sealed)
    return lambda function, items: in_order(
        lambda item: runner.submit(job, {"call": Sealed(function, item)}), items, ahead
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


def run_in_flow(request: Request, session: Session, dask: str | None) -> RunResult:
    """The body of a flow."""
    session = replace(session, notify=log, execute=as_task)
    with ThreadPoolTaskRunner[Any](max_workers=AT_ONCE) as threads, _dask(dask) as session.mapper:
        try:
            done = run_request(request, session, _mapper(threads, "combination", 10**6))
        finally:
            session.stop.set()  # on a cancellation, end the solvers before waiting for them
    get_run_logger().info(repr(done))
    publish_artifacts(done, session.made)
    return done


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
    try:
        call.outcome = run_in_flow(*call.arguments)
    except OptrialError as error:
        call.outcome = error
        return Failed(message=str(error))
    return Completed(message=f"Run {call.outcome.id}")


def _current_call() -> _Call:
    """Dask gets the flow's function with the globals that it names, and a ContextVar cannot go."""
    return _call.get()


def run_on_server(
    request: Request, session: Session, url: str, auth: str | None, dask: str | None
) -> RunResult:
    """A run from the terminal or from Python, recorded by the server."""
    _call.set(call := _Call((request, session, dask)))
    with temporary_settings({PREFECT_API_URL: url, PREFECT_API_AUTH_STRING: auth}):
        state = _study(request.spec.source, return_state=True)
    if isinstance(call.outcome, RunResult):
        return call.outcome
    if call.outcome is None:
        state.result()  # raises what crashed the flow
    raise call.outcome or OptrialError(f"The flow run ended as {state.name}.")
