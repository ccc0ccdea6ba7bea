"""Running a stage as a Prefect task, which shows its inputs, progress and tables in the UI."""

from collections.abc import Iterable
from typing import Any
from uuid import UUID

from prefect import get_run_logger, task
from prefect.artifacts import create_progress_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.exceptions import MissingContextError
from prefect.states import Completed, Failed

from optrial.delivery.prefect_artifacts import ignoring_outages, publish_stage
from optrial.errors import OptrialError
from optrial.flows.reasons import why_computed
from optrial.tasks.session import Outcome, Session, Work, to_stderr
from optrial.text import escape_markdown


def log(message: str) -> None:
    """Write a message to standard error, and inside a flow also to Prefect's log."""
    to_stderr(message)
    try:
        get_run_logger().log(30 if "warning: " in message[:20] else 20, message)
    except MissingContextError:
        return


class _Bar:
    """A progress bar in the UI. It is created at the first update, so a quick stage has none."""

    def __init__(self, name: str) -> None:
        self.text = name
        self.id: UUID | None = None

    def show(self, text: str, share: float) -> None:
        to_stderr(text)
        self._set(text, share)

    def finish(self) -> None:
        if self.id:
            self._set(self.text, 1.0)

    def _set(self, text: str, share: float) -> None:
        self.text = text
        percent = round(100.0 * share, 1)
        words = escape_markdown(text)
        with ignoring_outages():
            if self.id:
                update_progress_artifact(self.id, percent, words)
            else:
                self.id = create_progress_artifact(percent, description=words)  # type: ignore[assignment]


def as_task(session: Session, name: str, inputs: Iterable[str], work: Work) -> Outcome:
    """Run a stage as a task in this thread, so that signals reach it."""
    outcomes: list[Outcome] = []
    errors: list[OptrialError] = []

    @task(name=name, task_run_name=name, cache_policy=NO_CACHE, persist_result=False)
    def stage() -> State[Any]:
        bar = _Bar(name)
        try:
            outcomes.append(work(bar.show))
        except OptrialError as error:  # a state, so that the log has the message and no traceback
            errors.append(error)
            return Failed(message=str(error))
        bar.finish()
        artifact, cached = outcomes[0]
        why = "Cached." if cached else why_computed(session, name, artifact)
        publish_stage(session.store, name, artifact, why)
        return Completed(
            name="Cached" if cached else "Completed", message=f"{why} Artifact {artifact.key}"
        )

    feeding = [session.tasks[key] for key in dict.fromkeys(inputs) if key in session.tasks]
    state = stage(return_state=True, wait_for=feeding)
    if not outcomes and not errors:
        state.result()
    if errors:
        raise errors[0]
    session.tasks[outcomes[0][0].key] = state
    return outcomes[0]
