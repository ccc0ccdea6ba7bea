"""`optrial check`: validate a spec and its files, and say which stages are cached."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from optrial.delivery.publish import writer_for
from optrial.errors import InputError
from optrial.flows.study import run_stages
from optrial.ledger.history import opened_history
from optrial.report.words import columns
from optrial.store.store import Store
from optrial.study.load import Spec
from optrial.tasks.session import Session


def check_spec(spec: Spec, store_path: Path) -> str:
    """Validate a spec and its files, and list the stages that a run would reuse or compute.

    The stages that read files run into a scratch store, so the real store is only read.
    """
    store = Store.open(store_path, create=False)
    pieces = []
    fetched: dict[Any, bytes] = {}
    if spec.study.publish:
        writer_for(spec.study.publish, spec.folder, None)
    with tempfile.TemporaryDirectory() as folder:
        scratch = Store.open(Path(folder))
        for settings in spec.combinations():
            session = Session(store, scratch=scratch, study=spec.name, fetched=fetched)
            label = ", ".join(f"{k}={v}" for k, v in settings.items())
            try:
                one = spec.changed(settings | {"sweep": None})
                with opened_history(one, store, None, reassign=False) as history:
                    if (
                        history
                    ):  # opened as a what-if, to take no lock; but it refuses as a run would
                        history.spec = replace(one, what_if=spec.what_if or bool(settings))
                    run_stages(session, one, history)
            except InputError as error:
                raise InputError(f"With {label}: {error}") if label else error from None
            rows = [(s.name, s.status if s.cached else "to run") for s in session.records]
            pieces.append("\n".join(filter(None, [label, columns(rows)])))
    return "\n\n".join([f"{spec.source} is valid. A run would have these stages:", *pieces])
