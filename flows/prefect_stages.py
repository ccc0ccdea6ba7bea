"""A stage as a Prefect task: what fed it, why it ran, its progress, and links to its tables."""

from collections.abc import Iterable
from typing import Any
from uuid import UUID

from prefect import get_run_logger, task
from prefect.artifacts import create_progress_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.exceptions import MissingContextError
from prefect.states import Completed, Failed

from optrial.delivery.prefect_artifacts import if_heard, publish_stage
from optrial.errors import OptrialError
from optrial.store.artifact import Artifact
from optrial.store.changes import causes
from optrial.store.runs import manifest_of, recent_runs
from optrial.tasks.session import Outcome, Session, Work, to_stderr
from optrial.text import escape_markdown


def log(message: str) -> None:
    to_stderr(message)
    try:
        get_run_logger().log(30 if "warning: " in message[:20] else 20, message)
    except MissingContextError:
        return


class _Bar:
    """A progress artifact, which a quick stage never gets."""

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
        with if_heard():
            if self.id:
                update_progress_artifact(self.id, percent, words)
            else:
                self.id = create_progress_artifact(percent, description=words)  # type: ignore[assignment]


def _why_computed(session: Session, name: str, artifact: Artifact) -> str:
    """Against the most similar of the study's recent runs."""
    if session.refreshes(name):
        return "Computed again, as `refresh` asked."
    names = {made.key: stage for stage, made in session.made.items()}
    earlier = {
        record.key: (run.id, record)
        for run in recent_runs(session.store)
        for record in run.stages
        if run.name == session.study and record.name == name
    }
    options = [
        (run, causes(manifest, artifact.manifest, names))
        for run, record in sorted(earlier.values(), key=lambda own: own[0], reverse=True)
        if (manifest := manifest_of(session.store, record))
    ]
    if artifact.key in earlier:
        return "Computed again: its earlier result was interrupted, damaged or removed."
    if not options:
        return "Computed: no recent run of this study has it."
    run, found = min(options, key=lambda option: len(option[1]) or 10**6)
    return f"Computed again. Since run {run}: {'; '.join(found) or 'a default changed'}."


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
        why = "Cached." if cached else _why_computed(session, name, artifact)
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
