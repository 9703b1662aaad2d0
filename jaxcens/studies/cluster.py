"""Running a study's tasks on Dask distributed."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import Any

from jaxcens.errors import InputError
from jaxcens.parallel import in_order

_CONNECT_SECONDS = 4


def _unpacked(function: Callable[[Any], Any], job: bytes) -> Any:
    """Jobs are packed here, not by Dask, so that a user's own classes travel whole."""
    return function(pickle.loads(job))


def _connected(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask. In the jaxcens folder, run: pip install ".[dask]"') from None
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"no Dask scheduler answers at {address!r}. Start one with `dask scheduler` and give its address."
        ) from None


def on_cluster(
    function: Callable[[Any], Any], jobs: Iterable[Any], scheduler: str | None, client: Any
) -> Iterator[Any]:
    """Dask runs again whatever a lost worker held. A client that was given is left open."""
    with _connected(scheduler) if scheduler else nullcontext(client) as client:
        import cloudpickle

        if not (threads := sum(client.nthreads().values())):
            raise InputError("the scheduler has no workers. Start some with `dask worker ADDRESS --nthreads 1`.")
        yield from in_order(
            lambda job: client.submit(_unpacked, function, cloudpickle.dumps(job), pure=False), jobs, 4 * threads
        )
