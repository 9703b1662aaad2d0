"""Running a study's tasks on Dask distributed."""

import concurrent.futures
import functools
import logging
import pickle
import platform
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import jax
import jaxlib

from jaxcens.runtime.parallel import in_order
from jaxcens.support.errors import InputError
from jaxcens.support.version import __version__

_CONNECT_SECONDS = 4
_SECONDS_BETWEEN_COUNTS = 5
_TASKS_FOR_A_THREAD = 4
_CURE = "Run the study again; with a checkpoint, it goes on from where it stopped."


class _FailedTask(NamedTuple):
    """A task's own OSError comes back as a value, since one that is raised here means a lost connection."""

    error: OSError


def _versions() -> dict[str, str]:
    """Another JAX may round differently or draw other numbers, and the result must not depend on the worker."""
    return {"jaxcens": __version__, "JAX": jax.__version__, "jaxlib": jaxlib.__version__}


def _run_packed(versions: dict[str, str], packed: bytes) -> Any:
    """Jobs are packed here, not by Dask, so that a user's own classes travel whole."""
    for name, own in _versions().items():
        if own != versions[name]:
            raise InputError(f"a worker has {name} {own}, not {versions[name]}. Install the same on all.")
    try:
        function, job = pickle.loads(packed)
        return function(job)
    except OSError as error:
        return _FailedTask(error)


def _has_jaxcens() -> Callable[[], bool]:
    """An inner function is sent whole, so a worker can run it without this package."""

    def check() -> bool:
        import importlib.util

        return importlib.util.find_spec("jaxcens") is not None

    return check


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask. In the jaxcens folder, run: pip install ".[dask]"') from None
    if not address.strip():
        raise InputError("the scheduler's address is empty. Give one such as tcp://127.0.0.1:8786.")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"no Dask scheduler answers at {address!r}. Start one with `dask scheduler` and give its address."
        ) from None
    # Dask would log tracebacks about a lost connection, which we report ourselves.
    log = logging.getLogger("distributed.client")
    log.addFilter(quiet := lambda record: not record.exc_info)
    try:
        with client:
            yield client
    finally:
        log.removeFilter(quiet)


def _check_workers(client: Any) -> None:
    """Functions of the standard library travel by name, so that any version of Python can run them."""
    if not (workers := client.run(platform.python_version_tuple)):
        raise InputError("the scheduler has no workers. Start some with `dask worker ADDRESS --nthreads 1`.")
    for address, version in workers.items():
        if tuple(version[:2]) != (own := platform.python_version_tuple()[:2]):
            raise InputError(
                f"the worker {address} runs Python {'.'.join(version[:2])}, and this is Python {'.'.join(own)}. Code "
                "cannot travel between them. Start the workers with the same version."
            )
    if lacking := [address for address, has in client.run(_has_jaxcens()).items() if not has]:
        raise InputError(f"the worker {lacking[0]} cannot import jaxcens. Install it wherever a worker runs.")


def _window(client: Any) -> Callable[[], int]:
    """Workers come and go, as in a batch queue, so they are counted again now and then."""
    count = functools.lru_cache(1)(lambda _: max(sum(client.nthreads().values()), 1))
    return lambda: _TASKS_FOR_A_THREAD * count(time.monotonic() // _SECONDS_BETWEEN_COUNTS)


def on_cluster(
    function: Callable[[Any], Any], jobs: Iterable[Any], scheduler: str | None, client: Any
) -> Iterator[Any]:
    """Dask runs again whatever a lost worker held. A client that was given is left open."""
    with nullcontext(client) if scheduler is None else _connected(scheduler) as client:
        import cloudpickle
        import distributed

        if not isinstance(client, distributed.Client):
            raise InputError(f"client must be a Dask Client, not {client!r}. For an address, use scheduler=.")

        def submit(job: Any) -> Any:
            return client.submit(_run_packed, _versions(), cloudpickle.dumps((function, job)), pure=False)

        try:
            _check_workers(client)
            for result in in_order(submit, jobs, _window(client)):
                if isinstance(result, _FailedTask):
                    raise InputError(f"a task failed on a worker: {result.error}. Mend that there. {_CURE}")
                yield result
        except InputError:
            raise
        except distributed.KilledWorker:
            raise InputError(f"one task lost several workers in turn. Give them more memory. {_CURE}") from None
        except Exception as error:
            if isinstance(error, OSError | concurrent.futures.CancelledError) or client.status != "running":
                raise InputError(f"the connection to the scheduler was lost. {_CURE}") from None
            raise
