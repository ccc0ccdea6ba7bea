"""Spreading work over a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from optrial.errors import InputError
from optrial.runtime.monitor import Mapper

_LOCAL = {
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "silence_logs": 40,
}


def in_order(submit: Callable[[Any], Any], items: Iterable[Any], ahead: int) -> Iterator[Any]:
    """Submit the items and yield their results in order.

    At most `ahead` are in progress at a time, since each result may be a large matrix.
    """
    futures: deque[Any] = deque()
    for item in items:
        futures.append(submit(item))
        if len(futures) >= ahead:
            yield futures.popleft().result()
    while futures:
        yield futures.popleft().result()


@contextmanager
def dask_client(address: str) -> Iterator[Any]:
    """Connect to a new cluster on this machine (`local`), or to the scheduler at `address`."""
    if find_spec("prefect_dask") is None:
        raise InputError(
            "`--dask` needs optrial's `dask` extra: pip install '.[dask]' in its checkout."
        )
    from distributed import Client

    try:
        client = Client(
            set_as_default=False,
            **(_LOCAL if address == "local" else {"address": address, "timeout": 10}),
        )
    except (OSError, ValueError) as error:
        raise InputError(
            f"`--dask`: no scheduler answers at {address} ({error}). Use `local`, or tcp://HOST:PORT."
        ) from None
    with client:
        yield client


def capacity(client: Any) -> int:
    """How many jobs to keep in progress: two for each thread of the cluster."""
    return 2 * max(int(sum(client.nthreads().values())), 1)


@contextmanager
def plain_cluster(address: str | None) -> Iterator[Mapper | None]:
    """Yield a mapper that runs on Dask without Prefect, or None if there is no `address`."""
    if address is None:
        yield None
        return
    with dask_client(address) as client:
        yield lambda function, items: in_order(
            lambda item: client.submit(apply_call, OpaqueCall(function, item), pure=False),
            items,
            capacity(client),
        )


class OpaqueCall:
    """A function and its argument, wrapped so that Dask and Prefect do not search them for
    futures."""

    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self.function = function
        self.item = item


def apply_call(call: OpaqueCall) -> Any:
    """Make the wrapped call."""
    return call.function(call.item)
