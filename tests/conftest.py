import gc
import json
import os
import subprocess
import sys
import tempfile
from typing import NamedTuple

import jax
import pytest

from jaxcens.cli import main

# Compiling is nearly all of this suite's time, so whatever is not a tuned kernel is compiled the quick way.
_PROBE = """
from jaxcens.runtime.compiling import OPTIONS, Effort, accepted
print(*(f"--{name}={value}".lower() for name, value in accepted(*OPTIONS[Effort.QUICK].items()).items()))
"""
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = subprocess.check_output([sys.executable, "-c", _PROBE], text=True).strip()
# One empty cache for the run, which its workers and the commands that it starts share.
if "JAXCENS_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxcens-tests-")
    os.environ["JAXCENS_TEST_CACHE"] = _cache.name
os.environ["JAXCENS_CACHE"] = os.environ["JAXCENS_TEST_CACHE"]
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 100)


@pytest.fixture
def x64():
    """For the traceable layer. The everyday layer is tested without it, as users run it."""
    with jax.enable_x64(True):
        yield


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not strict JSON"))


@pytest.fixture
def command(capsys):
    def run(*args):
        with pytest.raises(SystemExit) as stopped:
            main([str(arg) for arg in args])
        return Ran(stopped.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
