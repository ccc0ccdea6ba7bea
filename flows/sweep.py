"""A sweep: one run for each combination of settings, and a comparison of them."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from optrial.delivery.result import RunResult
from optrial.delivery.write_results import assemble_result, write_results
from optrial.errors import OptrialError
from optrial.flows.study import Request, run_once
from optrial.runtime.interrupt import run_interruptibly
from optrial.runtime.monitor import Mapper
from optrial.store.runs import recording
from optrial.store.store import Store
from optrial.study.load import combination_name
from optrial.tasks.report import report
from optrial.tasks.session import Execute, Session
from optrial.text import confined

AT_ONCE = max(2, min(os.cpu_count() or 1, 16) // 2)
"""Combinations that run together. Each solver uses several cores itself."""

_FIGURES = {
    "design": ("status", "value", "gap", "least_power"),
    "assign": ("status", "value", "gap"),
    "variance": ("estimate", "std_error", "objective", "admissible"),
}


def _in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    with ThreadPoolExecutor(AT_ONCE) as pool:
        return list(pool.map(function, items))


class _Shared(NamedTuple):
    """What each combination's session takes from the sweep's. On a cluster there is no `stop`."""

    store: Store
    refresh: tuple[str, ...]
    notify: Callable[[str], None]
    execute: Execute
    stop: threading.Event | None
    fetched: dict[Any, bytes]


def _run_combination(
    request: Request, shared: _Shared, numbered: tuple[int, dict[str, Any]]
) -> dict[str, Any]:
    number, settings = numbered
    row: dict[str, Any] = {
        "settings": settings,
        "figures": {},
        "error": None,
        "run": None,
        "warnings": [],
    }
    session = Session(
        shared.store,
        shared.refresh,
        notify=lambda text: shared.notify(f"[{number}] {text}"),
        stop=shared.stop or threading.Event(),
        execute=shared.execute,
        fetched=shared.fetched,
    )
    try:
        if session.stop.is_set():
            raise OptrialError("The sweep was interrupted before this combination.")
        spec = request.spec.changed(
            settings | {"sweep": None, "name": combination_name(request.spec.name, number)}
        )
        spec = replace(spec, swept_from=request.spec.name)
        done = run_once(replace(request, spec=spec, out=request.out / str(number)), session)
    except Exception as error:  # even a bug in one combination must not lose the others
        session.notify(f"failed: {error}")
        return row | {
            "error": str(error) or repr(error),
            "exit_status": getattr(error, "exit_status", 1),
        }
    figures = {
        f"{part}.{name}": done.result[part][name]
        for part, names in _FIGURES.items()
        for name in names
        if name in done.result.get(part, {})
    }
    return row | {"figures": figures, "run": done.id, "warnings": done.result["warnings"]}


def run_sweep(request: Request, session: Session, local: Mapper | None = None) -> RunResult:
    """Run each combination of a sweep, and write the comparison.

    Combinations share stages through the store. Without a cluster, `local` or else threads run
    them.
    """
    spec = request.spec
    store = session.store
    confined(request.out, request.root)
    stop = None if session.mapper else session.stop
    shared = _Shared(
        store=store,
        refresh=session.refresh,
        notify=session.notify,
        execute=session.execute,
        stop=stop,
        fetched=session.fetched,
    )
    work = partial(_run_combination, replace(request, out=request.out.absolute()), shared)
    mapper = session.mapper or local or _in_threads
    numbered = list(enumerate(spec.combinations(), 1))
    with recording(store, spec.name, spec.data) as run:
        session.records = run.stages
        session.study = spec.name
        rows = run_interruptibly(
            lambda: list(mapper(work, numbered)), session.stop, notify=session.notify
        )
        if all(row["error"] for row in rows):
            error = OptrialError(f"Every combination failed. The first: {rows[0]['error']}")
            error.exit_status = rows[0]["exit_status"]
            raise error
        report(
            session,
            sweep=[{key: row[key] for key in ("settings", "figures", "error")} for row in rows],
        )
        warnings = list(dict.fromkeys(text for row in rows for text in row.pop("warnings")))
        warnings += [
            f"Combination {k} failed: {row['error']}"
            for k, row in enumerate(rows, 1)
            if row["error"]
        ]
        run.result = assemble_result(run, session.made, warnings) | {"sweep": rows}
        run.status = "interrupted" if session.stop.is_set() else "completed"
        return write_results(store, run, session.made, request.out, list(run.combinations))


def run_request(request: Request, session: Session, local: Mapper | None = None) -> RunResult:
    """Run a spec, as a sweep if it has one."""
    return (
        run_sweep(request, session, local)
        if request.spec.study.sweep
        else run_once(request, session)
    )
