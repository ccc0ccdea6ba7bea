"""Making Cancel in the UI do what Ctrl-C does."""

import contextvars
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from uuid import UUID

from prefect import get_client

from optrial.delivery.prefect_artifacts import ignoring_outages
from optrial.tasks.session import Session

_EVERY = 3.0


@contextmanager
def stopping_on_cancel(session: Session, flow_run: UUID) -> Iterator[threading.Event]:
    """Stop the solvers if the run is cancelled. Yields an event that is set if it was.

    Prefect cancels by SIGTERM, but a worker that shuts down sends that too, and then the run must
    not record a half-optimized assignment. So the server is asked which it was, and any other
    SIGTERM ends the process as usual.
    """
    cancelled, woken, over, fatal = (threading.Event() for _ in range(4))
    main = threading.main_thread()
    before = signal.getsignal(signal.SIGTERM)
    listens = threading.current_thread() is main and callable(before)

    def on_signal(number: int, frame: object) -> None:
        if fatal.is_set() and callable(before):
            before(number, None)
        woken.set()

    def watch() -> None:
        while not cancelled.is_set():
            signalled = woken.wait(_EVERY)
            if over.is_set():
                return
            with ignoring_outages():
                state = get_client(sync_client=True).read_flow_run(flow_run).state
                if state and (state.is_cancelling() or state.is_cancelled()):
                    cancelled.set()
                    session.stop.set()
                    session.notify("Cancelled. Stopping with the best result so far.")
            if signalled and not cancelled.is_set():
                fatal.set()
                return signal.raise_signal(signal.SIGTERM)

    if listens:
        signal.signal(signal.SIGTERM, on_signal)
    threading.Thread(target=contextvars.copy_context().run, args=(watch,), daemon=True).start()
    try:
        yield cancelled
    finally:
        over.set()
        woken.set()
        if listens and not cancelled.is_set():  # else Prefect's SIGTERM may be yet to come
            signal.signal(signal.SIGTERM, before)
