"""The `stage` decorator, which turns a function into a cached step of the pipeline."""

import hashlib
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Concatenate, Generic, ParamSpec

from pydantic import BaseModel

from optrial.errors import within_memory
from optrial.runtime.interrupt import run_interruptibly
from optrial.runtime.monitor import Monitor, gap_between
from optrial.store.artifact import Artifact, Output, digest_of
from optrial.store.fingerprint import fingerprint
from optrial.store.migrations import EDITION
from optrial.store.runs import StageRecord
from optrial.store.versions import installed_versions
from optrial.tasks.session import Outcome, Progress, Session

Arguments = ParamSpec("Arguments")

Recheck = bool | Callable[..., Output]

PENDING = Artifact(Path(), {})
"""Stands for a stage that would have to be computed, in a session that computes nothing."""

_GIVEN = tuple(f"{kind.__module__}.{kind.__name__}" for kind in (Monitor, Artifact))
"""Classes whose methods every stage can call without naming them, so they count as its code."""


@dataclass(frozen=True)
class Stage(Generic[Arguments]):
    """A function `(monitor, **arguments) -> Output`, cached by what it is given.

    Artifacts count by their content, other arguments by their value, and the function by its code.
    """

    name: str
    function: Callable[Concatenate[Monitor, Arguments], Output]
    keys: tuple[str, ...] = ()
    stoppable: bool = False
    timed: bool = False
    recheck: Recheck = False
    reported: bool = False
    shown: str | None = None
    history: str | None = None

    @property
    def code(self) -> str:
        """A hash of all the code that the stage can reach."""
        return fingerprint(f"{self.function.__module__}.{self.function.__name__}", *_GIVEN)

    def __call__(
        self, session: Session, /, *_: Arguments.args, **arguments: Arguments.kwargs
    ) -> Artifact:
        if any(value is PENDING for value in arguments.values()):
            return self._pending(session)
        key, header = self._identify(arguments)

        def lookup() -> Artifact | None:
            notice = (
                f"{self.name}: its stored artifact is missing or damaged, so it is computed again."
            )
            if session.refreshes(self.name):
                return None
            return session.store.find(key, lambda: session.notify(notice))

        def resolve(progress: Progress) -> Outcome:
            store = session.scratch or session.store
            with store.locked(key):
                if found := lookup():
                    return found, True
                if session.scratch and "ingest" not in self.name.split("."):
                    return PENDING, False
                with within_memory(f"in stage {self.name}"):
                    output, details, complete = self._compute(session, arguments, progress)
                    return store.add(key, output, header | details, complete), False

        if session.probing:
            return lookup() or PENDING
        started = time.perf_counter()
        inputs = [parent["key"] for parent in header["inputs"].values()]
        artifact, cached = session.execute(session, self.name, inputs, resolve)
        if artifact is PENDING:
            return self._pending(session)
        seconds = round(time.perf_counter() - started, 3)
        session.keep(
            StageRecord(
                name=self.name, key=key, content=artifact.content, cached=cached, seconds=seconds
            ),
            artifact,
        )
        return artifact

    def _pending(self, session: Session) -> Artifact:
        session.keep(
            StageRecord(name=self.name, key="", content="", cached=False, seconds=0.0), PENDING
        )
        return PENDING

    def _identify(self, arguments: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        """Return the cache key, and the manifest's header, whose parameters omit defaults."""
        inputs = {role: value for role, value in arguments.items() if isinstance(value, Artifact)}
        others = {k: v for k, v in arguments.items() if k not in inputs and v is not None}
        values, brief = (
            {name: self._parameter(name, value, brief) for name, value in others.items()}
            for brief in (False, True)
        )
        contents = {role: artifact.part or artifact.content for role, artifact in inputs.items()}
        # The order of a mapping counts: that of `parameters` is the order of the model's terms.
        key = digest_of([self.name, self.code, json.dumps(values), contents])[:20]
        lineage = {
            role: {"key": a.key, "content": a.content}
            | ({"part": a.part, "objects": list(a.manifest["objects"])} if a.part else {})
            for role, a in inputs.items()
        }
        header = {"stage": self.name, "edition": EDITION, "code": self.code}
        return key, header | {"parameters": brief, "inputs": lineage}

    def _parameter(self, name: str, value: Any, brief: bool) -> Any:
        if isinstance(value, BaseModel):
            keys = set(self.keys) if name == "spec" else None
            return value.model_dump(mode="json", include=keys, exclude_defaults=brief)
        return {"sha256": hashlib.sha256(value).hexdigest()} if isinstance(value, bytes) else value

    def _compute(
        self, session: Session, arguments: dict[str, Any], progress: Progress
    ) -> tuple[Output, dict[str, Any], bool]:
        monitor = Monitor(
            stop=session.stop if self.stoppable else None,
            announce=session.notify,
            mapper=session.mapper,
        )
        if spec := arguments.get("spec"):  # so that using a key outside the cache key is an error
            narrowed = SimpleNamespace(**{key: _plain(getattr(spec, key)) for key in self.keys})
            arguments = arguments | {"spec": narrowed}
        function: Callable[..., Output] = self.function
        started = time.perf_counter()

        def tick() -> None:
            seconds = time.perf_counter() - started
            share = min(monitor.seconds / max(monitor.time_limit, 1e-9), 1.0)
            progress(f"{self.name}: {seconds:.0f} s{_progress(monitor)}", share)

        output = run_interruptibly(
            lambda: function(monitor, **arguments), session.stop, tick, session.notify
        )
        details = {
            "warnings": monitor.warnings,
            "versions": installed_versions(),
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "seconds": round(time.perf_counter() - started, 3),
            "solving_seconds": monitor.seconds if self.timed else 0.0,
            "hurried": monitor.hurried,
        }
        return output, details, not monitor.stop.is_set()


def _plain(value: Any) -> Any:
    """Strip settings of their methods, since the stage's code hash would not cover those."""
    if isinstance(value, BaseModel):
        return SimpleNamespace(**{name: _plain(field) for name, field in value})
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    return list(map(_plain, value)) if isinstance(value, list) else value


def _progress(monitor: Monitor) -> str:
    _, value, bound = monitor.history[-1] if monitor.history else (0, math.nan, math.nan)
    figures = {"best": value, "bound": bound, "gap": gap_between(value, bound, monitor.logarithmic)}
    return "".join(
        f", {label} {figure:.7g}" if label != "gap" else f", gap {figure:.2g}"
        for label, figure in figures.items()
        if math.isfinite(figure)
    )


def stage(
    name: str,
    *,
    keys: tuple[str, ...] = (),
    solves: bool = False,
    stoppable: bool = False,
    recheck: Recheck = False,
    reported: bool = False,
    shown: str | None = None,
    history: str | None = None,
) -> Callable[[Callable[Concatenate[Monitor, Arguments], Output]], Stage[Arguments]]:
    """Declare a stage.

    Args:
        name: Dotted, starting with its part. `--refresh` accepts each of its words.
        keys: The keys of its part's section that it depends on. Its `spec` argument has no others.
        solves: Its time counts in the part's `seconds`, and it is stoppable.
        stoppable: Ctrl-C ends it early, with the best result so far.
        recheck: `optrial verify` runs it again on the stored inputs, and compares its figures and
            delivered tables. A stage that solves gives a function for that instead, which also
            gets the stored artifact. A change to the stage's arguments needs a migration.
        reported: The report is given its artifact.
        shown: The table that the Prefect UI shows.
        history: The result file that gets its table `_history`.
    """
    return lambda function: Stage(
        name=name,
        function=function,
        keys=keys,
        stoppable=stoppable or solves,
        timed=solves,
        recheck=recheck,
        reported=reported,
        shown=shown,
        history=history,
    )


def spent(*artifacts: Artifact | None) -> float:
    """Add up the solving time of earlier stages, which counts against their part's time limit."""
    return sum(float(a.manifest["solving_seconds"]) for a in artifacts if a is not None)
