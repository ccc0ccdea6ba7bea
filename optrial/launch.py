"""Starting a run, directly or through Prefect if there is a server."""

import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from optrial.delivery.result import RunResult
from optrial.flows.study import Request, require_known_stages
from optrial.flows.sweep import run_request
from optrial.runtime.cluster import plain_cluster
from optrial.server.endpoint import find_server, quiet_prefect
from optrial.store.store import Store
from optrial.study.load import Spec, load_spec, spec_from_mapping
from optrial.tasks.session import Session, to_stderr
from optrial.text import slug


def run(
    spec: str | os.PathLike[str] | Mapping[str, Any],
    *,
    out: str | os.PathLike[str] | None = None,
    store: str | os.PathLike[str] = ".optrial",
    changes: Mapping[str, Any] | None = None,
    refresh: Iterable[str] = (),
    server: bool = True,
    dask: str | None = None,
    reassign: bool = False,
) -> RunResult:
    """Run a spec through the cached pipeline, as `optrial run` does.

    Args:
        spec: A YAML file, or a mapping whose paths are relative to the working folder.
        out: The results folder. Default: `results/<name>`.
        store: The artifact store.
        changes: New values for dotted keys, as in {"design.runs": 8}. None removes a key.
            They make the run a what-if, which reads the study's ledger and adds nothing to it.
        refresh: Stages to compute again although they are cached, such as "design.solve".
        server: Whether to go through Prefect if its settings (`PREFECT_API_URL` or the active
            profile) name a server, or `optrial serve` is up. Inside your own flow or task, the
            study then runs as a subflow.
        dask: "local", or a Dask scheduler's address.
        reassign: Assigns every unit afresh, though the ledger has it. The ledger keeps both.

    Raises:
        OptrialError: With the message and the `exit_status` of the command line.
    """
    loaded: Spec = spec_from_mapping(spec) if isinstance(spec, Mapping) else load_spec(Path(spec))
    loaded = loaded.changed(changes or {})
    loaded.study  # noqa: B018 - a bad spec is refused before anything is created
    stages = (refresh,) if isinstance(refresh, str) else tuple(refresh)
    require_known_stages(stages)
    folder = Path("results", slug(loaded.name)) if out is None else Path(out)
    request = Request(loaded, folder, reassign=reassign)
    session = Session(Store.open(Path(store)), stages)
    if server and _inside_prefect():
        from optrial.flows.prefect_flow import run_as_subflow

        return run_as_subflow(request, session, dask)
    if server and (endpoint := find_server(session.store)):
        to_stderr(f"Reporting to the Prefect server at {endpoint.url}, from {endpoint.source}.")
        quiet_prefect()
        from optrial.flows.prefect_flow import run_on_server

        return run_on_server(request, session, endpoint.url, endpoint.auth, dask, endpoint.is_up)
    with plain_cluster(dask) as session.mapper:
        return run_request(request, session)


def _inside_prefect() -> bool:
    """Whether the caller is a Prefect flow or task. Asking must not import Prefect."""
    context = sys.modules.get("prefect.context")
    return bool(context and (context.FlowRunContext.get() or context.TaskRunContext.get()))
