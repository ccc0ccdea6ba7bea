"""The flow that deployments run, and the form that the Prefect UI shows for it."""

import os
import signal
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import prefect.runtime
from prefect import flow, get_client, get_run_logger
from prefect.client.schemas.objects import State
from prefect.context import FlowRunContext
from prefect.exceptions import Abort
from prefect.states import Failed
from pydantic import BaseModel, ConfigDict, Field, model_serializer

from optrial.assign.spec import AssignMethod
from optrial.delivery.traces import is_running
from optrial.design.core.criteria import CriterionName
from optrial.design.spec import DesignMethod
from optrial.errors import InputError, OptrialError
from optrial.flows.allowed_connections import require_served_connections
from optrial.flows.prefect_flow import FLOW_NAME, run_in_flow
from optrial.flows.study import Request, require_known_stages
from optrial.store.store import Store
from optrial.study.load import Spec, load_spec, parse_changes
from optrial.tasks.session import Session
from optrial.text import confined, slug
from optrial.variance.estimators import EstimatorName
from optrial.variance.spec import BoundName

ON_CHANGE_TAG = "on-change"
"""The tag of a run that a change in its inputs started."""


def _blank(description: str) -> Any:
    # Typed as plain values: the UI gives a union with None an extra selector.
    return Field(default_factory=lambda: None, description=f"{description} Empty: as in the spec.")


class _Form(BaseModel):
    model_config = ConfigDict(extra="forbid")

    @model_serializer(mode="wrap")
    def _without_blanks(self, dump: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        """Omit empty fields. The UI would submit a stored null, which its schema then rejects."""
        return {key: value for key, value in dump(self).items() if value is not None}


class DesignForm(_Form):
    """Settings of `design` to change."""

    model_config = ConfigDict(title="Design")

    runs: int = _blank("The number of runs.")
    criterion: CriterionName = _blank("The optimality criterion.")
    method: DesignMethod = _blank("How to search.")
    time_limit: float = _blank("Seconds.")


class AssignForm(_Form):
    """Settings of `assign` to change."""

    model_config = ConfigDict(title="Assign")

    max_treated: int = _blank("The most units that may be treated.")
    draws: int = _blank("How many balanced assignments to draw from.")
    method: AssignMethod = _blank("How to search.")
    time_limit: float = _blank("Seconds.")


class VarianceForm(_Form):
    """Settings of `variance` to change."""

    model_config = ConfigDict(title="Variance")

    estimator: EstimatorName = _blank("The point estimator.")
    bound: BoundName = _blank("The variance bound.")
    level: float = _blank("The confidence level.")


class Changes(_Form):
    """What to do differently from the spec in this run."""

    seed: int = _blank("Fixes everything that is random.")
    design: DesignForm = Field(default_factory=DesignForm)
    assign: AssignForm = Field(default_factory=AssignForm)
    variance: VarianceForm = Field(default_factory=VarianceForm)
    other: list[str] = Field(
        default_factory=list, description="Any other key, as in design.max_replicates=2."
    )
    refresh: list[str] = Field(
        default_factory=list, description="Stages to compute again, such as design.solve."
    )

    def dotted(self) -> dict[str, Any]:
        """Return the fields that were filled in, by dotted keys such as `design.runs`."""
        found = {
            f"{part}.{key}": value
            for part in ("design", "assign", "variance")
            for key, value in getattr(self, part)
        }
        given = {
            key: value for key, value in (found | {"seed": self.seed}).items() if value is not None
        }
        return given | parse_changes(self.other)


@flow(name=FLOW_NAME, persist_result=False, retries=0)
def study(spec: str, changes: Changes = Changes()) -> State[Any]:  # noqa: B008 - the UI shows the default
    """Run a spec of the served folder.

    Args:
        spec: The spec's file, which is read afresh for every run.
        changes: What to do differently from the spec in this run.
    """
    try:
        # The folders come from the process that serves, never from whoever starts the run.
        if not {"OPTRIAL_ROOT", "OPTRIAL_STORE"} <= os.environ.keys():
            raise InputError("Set OPTRIAL_ROOT and OPTRIAL_STORE in the worker's environment.")
        root = Path(os.environ["OPTRIAL_ROOT"])
        path = confined(root / spec, root)
        served = load_spec(path)
        loaded = served.changed(changes.dotted())
        require_served_connections(served, loaded, path)
        loaded = replace(loaded, what_if=True) if changes.refresh else loaded
        require_known_stages(tuple(changes.refresh))
        session = Session(Store.open(Path(os.environ["OPTRIAL_STORE"])), tuple(changes.refresh))
        request = Request(loaded, _results_folder(root, loaded), root)
    except OptrialError as error:
        get_run_logger().error(str(error))
        return Failed(message=str(error))
    if parent := os.environ.get("OPTRIAL_SERVE_PID"):
        threading.Thread(target=_end_with, args=(int(parent),), daemon=True).start()
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C on `serve` must not cut a run short
    state = run_in_flow(request, session, os.environ.get("OPTRIAL_DASK") or None)[1]
    if state.is_cancelled():  # returning it would log a traceback
        get_client(sync_client=True).set_flow_run_state(prefect.runtime.flow_run.id, state, True)
        raise Abort(state.message)
    return state


def _results_folder(root: Path, spec: Spec) -> Path:
    """Choose the folder. A run with changed settings writes below `custom`.

    A scheduled run without an assignment uses the usual folder, whatever its settings.
    """
    usual = root / "results" / slug(spec.name)
    context = FlowRunContext.get()
    assert context and context.flow_run
    run = context.flow_run
    scheduled = run.auto_scheduled or ON_CHANGE_TAG in run.tags
    if not spec.what_if or (scheduled and not spec.study.assign):
        return usual
    return usual / "custom" / f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{run.id.hex[:8]}"


def _end_with(serve: int) -> None:
    """Exit when `serve` does. The store survives, and the next `serve` marks the run crashed."""
    while is_running(serve):
        time.sleep(1)
    os._exit(1)
