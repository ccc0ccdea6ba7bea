"""The `stage` decorator, which owns the cache."""

import hashlib
import json
import math
import platform
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from optrial.errors import within_memory
from optrial.runtime.interrupt import run_interruptibly
from optrial.runtime.monitor import Monitor, gap_between
from optrial.store.artifact import Artifact, Output, digest_of
from optrial.store.fingerprint import fingerprint
from optrial.store.runs import StageRecord
from optrial.tasks.session import Outcome, Session

PENDING = Artifact(Path(), {})
"""What a stage gives under `optrial check` when it would have to run."""

_PACKAGES = (
    "optrial",
    "numpy",
    "scipy",
    "numba",
    "pandas",
    "pyarrow",
    "formulaic",
    "cvxpy",
    "ortools",
)


@cache
def versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}}


def _parameter(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_defaults=True)
    return {"sha256": hashlib.sha256(value).hexdigest()} if isinstance(value, bytes) else value


@dataclass(frozen=True)
class Stage:
    """A function `(monitor, **arguments) -> Output`, cached by what it is given.

    Artifacts count by their content, other arguments by their value, and the function by its code.
    """

    name: str
    function: Callable[..., Output]
    stoppable: bool
    timed: bool

    def __call__(self, session: Session, role: str | None = None, /, **arguments: Any) -> Artifact:
        name = role or self.name
        inputs = {key: value for key, value in arguments.items() if isinstance(value, Artifact)}
        if any(artifact is PENDING for artifact in inputs.values()):
            return _pending(session, name)
        header = {
            "stage": name,
            "code": fingerprint(self.function.__module__),
            "parameters": {
                k: _parameter(v) for k, v in arguments.items() if k not in inputs and v is not None
            },
        }
        # The order of a mapping counts: that of `parameters` is the order of the model's terms.
        contents = {role: artifact.content for role, artifact in inputs.items()}
        key = digest_of([json.dumps(header), contents])[:20]
        header["inputs"] = {
            role: {"key": a.key, "content": a.content} for role, a in inputs.items()
        }

        def lookup() -> Artifact | None:
            notice = f"{name}: its stored artifact is missing or damaged, so it is computed again."
            return (
                None
                if session.refreshes(name)
                else session.store.find(key, lambda: session.notify(notice))
            )

        def resolve() -> Outcome:
            store = session.scratch or session.store
            with store.locked(key):
                if found := lookup():
                    return found, True
                if session.scratch and "ingest" not in name.split("."):
                    return PENDING, False
                with within_memory(f"in stage {name}"):
                    output, details, complete = self._compute(session, name, arguments)
                    return store.add(key, output, header | details, complete), False

        started = time.perf_counter()
        artifact, cached = session.execute(name, resolve)
        if artifact is PENDING:
            return _pending(session, name)
        seconds = round(time.perf_counter() - started, 3)
        session.keep(StageRecord(name, key, artifact.content, cached, seconds), artifact)
        return artifact

    def _compute(
        self, session: Session, name: str, arguments: dict[str, Any]
    ) -> tuple[Output, dict[str, Any], bool]:
        monitor = Monitor(
            stop=session.stop if self.stoppable else None,
            announce=session.notify,
            mapper=session.mapper,
        )
        started = time.perf_counter()

        def tick() -> None:
            session.notify(f"{name}: {time.perf_counter() - started:.0f} s{_progress(monitor)}")

        output = run_interruptibly(
            lambda: self.function(monitor, **arguments), session.stop, tick, session.notify
        )
        details = {
            "warnings": monitor.warnings,
            "versions": versions(),
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "seconds": round(time.perf_counter() - started, 3),
            "solving_seconds": monitor.seconds if self.timed else 0.0,
        }
        return output, details, not monitor.stop.is_set()


def _pending(session: Session, name: str) -> Artifact:
    session.keep(StageRecord(name, "", "", False, 0.0), PENDING)
    return PENDING


def _progress(monitor: Monitor) -> str:
    _, value, bound = monitor.history[-1] if monitor.history else (0, math.nan, math.nan)
    figures = {"best": value, "bound": bound, "gap": gap_between(value, bound, monitor.logarithmic)}
    return "".join(
        f", {label} {figure:.7g}" if label != "gap" else f", gap {figure:.2g}"
        for label, figure in figures.items()
        if math.isfinite(figure)
    )


def stage(
    name: str, stoppable: bool = False, timed: bool = True
) -> Callable[[Callable[..., Output]], Stage]:
    """A `stoppable` stage hears Ctrl-C. If also `timed`, it counts in the part's `seconds`."""
    return lambda function: Stage(name, function, stoppable, stoppable and timed)


def spent(*artifacts: Artifact | None) -> float:
    """The seconds of a part's time limit that these earlier stages took."""
    return sum(float(a.manifest["solving_seconds"]) for a in artifacts if a is not None)
