"""Kernels on disk: found again, never stale, and any fault costs only time."""

import errno
import functools
import importlib
import os
import pty
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxcens as jc
from jaxcens.planning import predictive
from jaxcens.runtime import compiling, keys
from jaxcens.runtime.compiling import Effort, Kernel
from jaxcens.support import store

TIMES = np.array([1.0, 2.0])
_OWN = """
import helper, jaxcens as jc

class Own(jc.Family):
    scale = jc.positive()

    def cumulative_hazard(self, t):
        return (t / self.scale) ** helper.power()
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCENS_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def anew(cache, monkeypatch):
    """Runs a small kernel as a new process would, checks its answer, and says how it came by it."""

    def run(dist=None, expected=(0.25, 1.0), **options):
        monkeypatch.setattr(compiling, "KERNELS", kernels := compiling.Kernels())
        found = Kernel(predictive._hazard_at, **options)(dist or jc.Weibull(2.0, 2.0), TIMES)
        np.testing.assert_allclose(found, expected)
        return {(1, 0): "compiled", (0, 1): "loaded"}[kernels.compilations, kernels.loads]

    return run


def test_a_kernel_is_found_without_tracing_in_a_private_folder(anew, cache, monkeypatch):
    assert anew() == "compiled"
    assert [path.stat().st_mode & 0o077 for path in (cache, *cache.iterdir())] == [0, 0]
    monkeypatch.setattr(jax, "jit", lambda *_: pytest.fail("it was traced"))
    assert anew(jc.Weibull(1.0, 1.0), TIMES) == "loaded"


def test_the_key_covers_what_the_code_depends_on(anew, monkeypatch):
    anew()
    assert anew(jc.Exponential(2.0), TIMES / 2) == anew(effort=Effort.PLAIN) == "compiled"
    with jax.default_matmul_precision("bfloat16"):
        assert anew() == "compiled"
    changes = (keys, "_SOURCE", "edited"), (jax, "__version__", "9"), (keys.jaxlib, "__version__", "9")
    for change in (*changes, (keys, "_processor", lambda: "another")):
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            patch.setattr(keys, "_surroundings", keys._surroundings.__wrapped__)
            assert anew() == "compiled"
    assert anew() == "loaded"
    monkeypatch.setenv("XLA_FLAGS", "--another")
    assert anew() == "compiled"


def test_an_edit_to_a_users_helper_is_seen(anew, write, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write(_OWN, "own_for_cache.py")

    def family(power):
        write(f"def power():\n    return {power}\n", "helper.py")
        importlib.invalidate_caches()
        for name in ("helper", "own_for_cache"):
            monkeypatch.delitem(sys.modules, name, raising=False)
        return importlib.import_module("own_for_cache").Own(2.0)

    compiled = functools.partial(anew, effort=Effort.QUICK)
    found = [compiled(family(2.0)), compiled(family(2.0)), compiled(family(3.0), (0.125, 1))]
    assert found == ["compiled", "loaded", "compiled"]


def test_a_users_file_that_is_named_only_in_text_is_not_trusted_by_name():
    device = jax.devices()[0]
    assert keys.key_by_name("exponential(3)", device, {})
    assert keys.key_by_name(("own.py:Own(3)",), device, {}) is keys.key_by_name(lambda: os.getpid(), device, {}) is None


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:99] + bytes([x[99] ^ 1]) + x[100:]])
def test_a_damaged_entry_is_replaced(damage, anew, cache):
    anew()
    (entry,) = cache.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [anew(), anew()] == ["compiled", "loaded"]


def test_an_entry_under_another_name_or_that_does_not_load_is_not_used(anew, cache):
    anew(jc.Exponential(2.0), TIMES / 2)
    (other,) = cache.iterdir()
    anew()
    (entry,) = set(cache.iterdir()) - {other}
    entry.write_bytes(other.read_bytes())
    assert anew() == "compiled"
    store.write(cache, entry.stem, b"sealed, but no kernel")
    assert anew() == "compiled"


def test_what_others_can_write_to_is_not_used(anew, cache, command):
    anew()
    (entry,) = cache.iterdir()
    entry.chmod(0o666)
    assert anew() == "compiled"
    cache.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write to it.*chmod 700"):
        assert anew() == "compiled"
    assert command("cache", "--json").json["in_use"] is False
    cache.chmod(0o700)
    assert anew() == "loaded"


def test_another_users_folder_is_not_used(anew, monkeypatch):
    anew()
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    with pytest.warns(UserWarning, match="is not used"):
        assert anew() == "compiled"


@pytest.mark.parametrize(
    ("where", "code"), [("replace", errno.ENOSPC), ("open", errno.EROFS)], ids=["full", "read-only"]
)
def test_a_disk_that_takes_nothing_costs_only_time(where, code, anew, cache, monkeypatch):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, where, refuse)
    assert [anew(), anew()] == ["compiled"] * 2
    assert not list(cache.iterdir())


def test_off_and_a_file_in_the_folders_place_keep_nothing(anew, cache, monkeypatch, command):
    cache.write_text("mine")
    assert [anew(), anew(), cache.read_text()] == ["compiled", "compiled", "mine"]
    monkeypatch.setenv("JAXCENS_CACHE", "off")
    assert [anew(), anew()] == ["compiled"] * 2
    assert "JAXCENS_CACHE is off" in command("cache").out


def test_the_size_is_bounded_and_clearing_spares_other_files(cache, monkeypatch, command):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        store.write(cache, key, os.urandom(1000))
        os.utime(cache / f"{key}.kernel", (age, age))
    assert store.read(cache, "a")
    store.write(cache, "d", os.urandom(1000))
    (cache / "notes.txt").write_text("mine")
    assert sorted(path.stem for path, _ in store.entries(cache)) == ["a", "c", "d"]
    assert command("cache", "--json").json["kernels"] == 3
    assert "0 kernels" in command("cache", "--clear").out
    assert [path.name for path in cache.iterdir()] == ["notes.txt"]


def fit_command(file):
    return [sys.executable, "-m", "jaxcens", "fit", file, "--dist", "exponential", "--interval", "wald"]


def test_two_processes_at_once_agree_and_another_file_finds_their_kernels(cache, write):
    def run(file):
        return subprocess.run(fit_command(file), capture_output=True, text=True, check=True).stdout

    with ThreadPoolExecutor(2) as pool:
        one, other = pool.map(run, [write("1\n2\n6\n")] * 2)
    assert one == other
    assert "3.0000" in one
    made = {path.name: path.stat().st_ino for path in cache.iterdir()}
    assert "5.0000" in run(write("1\n2\n6\n7\n9\n", "other.csv"))
    assert made == {path.name: path.stat().st_ino for path in cache.iterdir()} != {}


def test_a_terminal_is_told_what_is_being_compiled(cache, write):
    ours, theirs = pty.openpty()
    settings = {"stdout": subprocess.PIPE, "stderr": theirs, "env": os.environ | {"TERM": "xterm"}}
    with subprocess.Popen(fit_command(write("1\n2\n6\n")), **settings) as process, open(ours, "rb", 0) as screen:
        os.close(theirs)
        seen = b""
        with pytest.raises(OSError, match="Input/output"):  # noqa: PT012
            while True:
                seen += screen.read(4096)
        assert b"compiling" not in process.stdout.read()
    assert b"compiling exponential by mle" in seen


def test_a_class_that_claims_to_be_built_in_is_not_trusted_by_name():
    exec("class Own: pass", made := {})
    assert made["Own"].__module__ == "builtins"
    assert keys.key_by_name(made["Own"], jax.devices()[0], {}) is None


def test_programs_that_differ_only_in_the_argument_that_they_read_are_told_apart(cache):
    first, second = Kernel(lambda _, a, b: 2 * a), Kernel(lambda _, a, b: 2 * b)
    assert [kernel(TIMES, 10 * TIMES)[0] for kernel in (first, second)] == [2, 20]


def _scaled(factor, x):
    return factor * jax.numpy.sin(x)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the limit")
def test_kernels_give_their_memory_maps_back_before_these_run_out():
    script = """
from pathlib import Path
from jaxcens.runtime import memory_maps
from test_cache import TIMES, Kernel, _scaled

used = lambda: len(Path("/proc/self/maps").read_text().splitlines())
def growth(factors):
    before = used()
    assert all(abs(Kernel(_scaled, k, 0)(TIMES)[0] - k * 0.841471) < 1e-3 for k in factors)
    return used() - before
growth([1])
free = growth(range(2, 22))
memory_maps._SAFE_SHARE = used() / int(Path("/proc/sys/vm/max_map_count").read_text())
assert growth(range(22, 62)) < free / 2
"""
    env = os.environ | {"JAXCENS_CACHE": "off"}
    subprocess.run([sys.executable, "-c", script], cwd=os.path.dirname(__file__), env=env, check=True)


_SELF_CONTAINED = """
import jax.numpy as jnp, jaxcens as jc

POWER = 2.0

def raised(x, times=1.0):
    return times * jnp.power(x, POWER)

def scaled_by(factor):
    return lambda x: factor * x

finished = scaled_by(1.0)

class Own(jc.Family):
    scale = jc.positive()
    weight = 1.0

    def cumulative_hazard(self, t):
        return self.weight * finished(raised(t / self.scale)) / 1.0
"""


def member_of(source):
    exec(source, names := {"__name__": "a_notebook"})
    return names["Own"](2.0)


def test_a_users_self_contained_formula_is_found_without_tracing(anew, monkeypatch):
    assert anew(member_of(_SELF_CONTAINED)) == "compiled"
    again = member_of(_SELF_CONTAINED)
    monkeypatch.setattr(jax, "jit", lambda *_: pytest.fail("it was traced"))
    assert anew(again) == "loaded"


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("POWER = 2.0", "POWER = 3.0", (0.125, 1)),
        ("times=1.0", "times=2.0", (0.5, 2)),
        ("scaled_by(1.0)", "scaled_by(2.0)", (0.5, 2)),
        ("weight = 1.0", "weight = 2.0", (0.5, 2)),
        ("/ 1.0", "/ 0.5", (0.5, 2)),
        ("jnp.power", "jnp.add", (2.5, 3)),
        ("factor * x", "factor + x", (1.25, 2)),
    ],
)
def test_any_edit_to_such_a_formula_is_seen(old, new, expected, anew):
    anew(member_of(_SELF_CONTAINED))
    assert anew(member_of(_SELF_CONTAINED.replace(old, new)), expected) == "compiled"


@pytest.mark.parametrize(
    "reading",
    ["float(open(PATH).read())", "numpy.loadtxt(PATH)", "__import__('numpy').loadtxt(PATH)", "jnp.load(PATH + '.npy')"],
)
def test_a_formula_that_reads_a_file_is_traced_each_time(reading, anew, tmp_path):
    source = f"import numpy\nPATH = {str(tmp_path / 'power')!r}" + _SELF_CONTAINED.replace("x, POWER", f"x, {reading}")
    for power in (2.0, 3.0):
        (tmp_path / "power").write_text(str(power))
        np.save(tmp_path / "power.npy", power)
        with warnings.catch_warnings(action="ignore", category=ResourceWarning):
            assert anew(member_of(source), (0.5**power, 1)) == "compiled"


def _itself(_, dist):
    return dist


def test_a_result_of_a_users_class_comes_back_in_the_class_that_was_given(cache, monkeypatch):
    for loads in (0, 1):
        monkeypatch.setattr(compiling, "KERNELS", kernels := compiling.Kernels())
        dist = member_of(_SELF_CONTAINED)
        assert (type(Kernel(_itself)(dist)), kernels.loads) == (type(dist), loads)
