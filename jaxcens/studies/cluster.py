"""Running a study's tasks on Dask distributed."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from jaxcens.errors import InputError
from jaxcens.parallel import in_order

_CONNECT_SECONDS = 4


def _unpacked(function: Callable[[Any], Any], job: bytes) -> Any:
    """Jobs are packed here, not by Dask, so that a user's own classes travel whole."""
    return function(pickle.loads(job))


def on_scheduler(function: Callable[[Any], Any], jobs: Iterable[Any], address: str) -> Iterator[Any]:
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask. In the jaxcens folder, run: pip install ".[dask]"') from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"no Dask scheduler answers at {address!r}. Start one with `dask scheduler` and give its address."
        ) from None
    with client:
        if not (threads := sum(client.nthreads().values())):
            raise InputError(f"the scheduler has no workers. Start some with `dask worker {address} --nthreads 1`.")
        yield from in_order(
            lambda job: client.submit(_unpacked, function, cloudpickle.dumps(job), pure=False), jobs, 4 * threads
        )
