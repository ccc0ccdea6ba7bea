"""Running a solver so that Ctrl-C ends its search instead of losing it."""

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

Result = TypeVar("Result")


def run_interruptibly(
    work: Callable[[], Result],
    stop: threading.Event,
    tick: Callable[[], None] = lambda: None,
    notify: Callable[[str], None] = lambda message: None,
) -> Result:
    """Run `work` in a thread and call `tick` every two seconds.

    The first Ctrl-C sets `stop` and waits for the result; a second one, or any other signal's
    exception, sets it and propagates. A native solver in the main thread would hear neither.
    """
    future: Future[Result] = Future()

    def target() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=(target,), daemon=True).start()
    while True:
        try:
            while not wait([future], timeout=2).done:
                tick()
            break
        except BaseException as error:
            again = stop.is_set()
            stop.set()
            if again or not isinstance(error, KeyboardInterrupt):
                raise
            notify("Stopping with the best result so far. Press Ctrl-C again to abandon it.")
    return future.result()
