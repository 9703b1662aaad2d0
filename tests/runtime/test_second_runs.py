"""A second run gives what a first would: in a new process from the cache, and in the same one after an edit."""

import importlib
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcens as jc
from jaxcens.runtime import compiling, custom_calls
from jaxcens.runtime.compiling import Effort, Kernel
from jaxcens.runtime.jitting import jitted

TIMES = [1.0, 2.0, 3.0, 6.0]
MISSION = 1.0
# The kernel is known by its name, as one of the package's own is, so the second process loads it without lowering.
_FACTORISE = """
import jax.numpy as jnp, numpy as np
from jaxcens.runtime import compiling, keys
keys.key_by_name = lambda *_: "factorise"
def both(_, x):
    return jnp.linalg.cholesky(x)[0, 0], jnp.linalg.eigvalsh(x)[-1]
print(*compiling.Kernel(both)(np.diag([4.0, 9.0])), compiling.KERNELS.loads)
"""
_FIT = """
import jaxcens as jc
print(jc.fit("exponential", [1, 2, 3, 6], interval="wald").estimate("scale"))
"""


@pytest.fixture
def python(tmp_path):
    def run(code, **more):
        env = os.environ | {"JAXCENS_CACHE": str(tmp_path / "cache")} | more
        done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=env)
        assert (done.returncode, done.stderr) == (0, "")
        return [float(x) for x in done.stdout.split()]

    return run


def test_a_program_that_calls_lapack_runs_from_the_cache(python):
    assert [python(_FACTORISE), python(_FACTORISE)] == [[2, 9, 0], [2, 9, 1]]


def test_a_call_into_an_unknown_library_is_lowered_before_it_is_loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCENS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compiling.keys, "key_by_name", lambda *_: "named")
    monkeypatch.setattr(custom_calls, "targets_in", lambda _: ("another_library",))
    traced = []
    kernel = Kernel(lambda _, x: traced.append(1) or 2 * x, effort=compiling.Effort.QUICK)
    for loads in (0, 1):
        monkeypatch.setattr(compiling, "KERNELS", kernels := compiling.Kernels())
        assert (kernel(np.ones(1)), kernels.loads, len(traced)) == (2, loads, loads + 1)


def test_the_cache_of_jax_does_not_spoil_ours(python, tmp_path):
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    first = python(_FIT, **theirs)
    for entry in (tmp_path / "cache").iterdir():
        entry.unlink()
    assert first == python(_FIT, **theirs) == python(_FIT, **theirs) == [pytest.approx(3)]


def _squared_lengths(rows):
    return jax.vmap(lambda row: jnp.sum((jnp.eye(3) @ row) ** 2))(rows)


def test_the_faulty_fusion_is_off_at_every_effort(python):
    """Without this suite's XLA flags, which would hide the fault."""
    code = f"""
import sys; sys.path.insert(0, {os.path.dirname(__file__)!r})
import jax, numpy as np, test_second_runs as t
rows = np.stack([np.arange(16385.0), np.zeros(16385), np.zeros(16385)], 1)
found = [t.Kernel(lambda _, x: t._squared_lengths(x), effort=effort)(rows) for effort in t.Effort]
with jax.enable_x64(True):
    found.append(t.jitted(t._squared_lengths)(rows))
print(*(np.abs(np.asarray(x) - rows[:, 0] ** 2).max() for x in found))
"""
    assert python(code, XLA_FLAGS="") == [0] * (len(Effort) + 1)


def test_an_edit_to_a_long_constant_is_seen(monkeypatch):
    for end in (5, 15):
        ages = np.linspace(0, end, 400)
        monkeypatch.setattr(compiling, "KERNELS", compiling.Kernels())
        assert Kernel(lambda _, x, ages=ages: (x * ages).sum())(np.ones(400)) == pytest.approx(200 * end)


def mission(dist):
    return dist.reliability(MISSION)


def test_a_changed_global_is_seen_by_a_fit_that_has_answered_before(monkeypatch):
    fit = jc.fit("exponential", TIMES, interval="wald")
    for time in (1.0, 5.0, 1.0):
        monkeypatch.setitem(globals(), "MISSION", time)
        assert fit.estimate(mission) == pytest.approx(np.exp(-time / 3))


def test_a_reloaded_helper_is_seen_in_both_layers(write, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write("def rate(): return 1", "reloaded_helper.py")
    helper, sample = importlib.import_module("reloaded_helper"), jc.Sample.from_times(TIMES)

    class Own(jc.Family):
        scale = jc.positive()

        def cumulative_hazard(self, t):
            return helper.rate() * t / self.scale

    for rate in (1, 20):
        write(f"def rate(): return {rate}", "reloaded_helper.py")
        importlib.reload(helper)
        assert jc.fit(Own, sample, interval="none").estimate("scale") == pytest.approx(3 * rate)
        assert jc.loglik(Own(1.0), sample) == pytest.approx(4 * np.log(rate) - 12 * rate)
        assert jc.mle(Own, sample).distribution.scale == pytest.approx(3 * rate, rel=1e-4)


def test_code_that_counts_its_own_calls_is_traced_once():
    calls = []

    def counted(dist):
        calls.append(1)
        return dist.scale

    function = jitted(lambda f, dist: f(dist), static=(0,))
    assert [function(counted, jc.Exponential(x)) for x in (1.0, 2.0, 3.0)] == [1, 2, 3]
    assert len(calls) == 1


def test_the_traceable_layer_works_inside_every_transformation():
    sample = jc.Sample.from_times(TIMES)

    def loglik(scale):
        return jc.loglik(jc.Exponential(scale), sample)

    constant = jax.jit(lambda x: x + loglik(1.0))(0.0)
    looped = jax.lax.map(loglik, jnp.ones(1))[0]
    assert [loglik(1.0), jax.jit(loglik)(1.0), jax.vmap(loglik)(jnp.ones(1))[0], constant, looped] == [-12] * 5
    assert jax.grad(loglik)(1.0) == jax.jit(jax.grad(loglik))(1.0) == 8
