"""The user's JAX settings, devices, files and installed libraries."""

import os
import site
import stat
import subprocess
import sys
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcens as jc
from jaxcens.studies import checkpoint, design, fingerprint
from jaxcens.support import textfile

FIELDS = {"truth": "exponential(1)", "schemes": "type2(10,7)", "replicates": 600}


def test_an_integer_seed_can_be_traced():
    def stop(seed):
        return jc.simulate(seed, jc.Weibull(2.0, 1.0), jc.Type2(8, 4)).stop

    np.testing.assert_allclose(jax.vmap(stop)(jnp.array([0, 7, -3])), [stop(0), stop(7), stop(-3)], rtol=1e-6)
    with jax.enable_x64(True):
        assert jax.jit(stop)(2**40 + 5) == pytest.approx(stop(2**40 + 5))
    with pytest.raises(jc.InputError, match="one integer seed or one JAX key"):
        stop(1.5)


def run_python(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.exhaustive
def test_strict_settings_do_not_disturb_the_everyday_layer():
    code = """if True:
    import jax, jaxcens as jc
    class Own(jc.Family):
        scale = jc.positive()
        def cumulative_hazard(self, t): return t / self.scale
    print(jc.fit(jc.Normal, [1, 2, 6], interval="wald").to_dict()["parameters"]["mu"])
    print(jc.fit(Own, [1, 2, 6], "quadrature", prior={"scale": "inverse-gamma(2,3)"}).estimate("scale"))
    print(jc.study(truth=Own(1.0), schemes="type1(2,0.5)", replicates=64).rows[0]["replicates"])
    print(jc.fit(jc.Exponential, jc.simulate(0, jc.Exponential(1.0), "type2(5,3)", 4)).status.size)
    print(jax.config.jax_numpy_rank_promotion, jax.config.jax_debug_nans)
    """
    strict = {"JAX_NUMPY_RANK_PROMOTION": "raise", "JAX_DEBUG_NANS": "1", "JAX_NUMPY_DTYPE_PROMOTION": "strict"}
    *numbers, promotion, debugging = run_python(code, **strict).split()
    assert list(map(float, numbers)) == pytest.approx([3, 3, 64, 4], rel=1e-5)
    assert (promotion, debugging) == ("raise", "True")


def test_the_default_device_is_honoured_on_every_thread():
    code = """if True:
    import jax, jaxcens as jc
    from jaxcens.runtime.compiling import KERNELS
    with jax.default_device(jax.devices()[2]):
        jc.compare([1, 2, 6], ["exponential", "rayleigh"], resamples=0)
        jc.study(truth="exponential(1)", schemes="type2(4,2)", replicates=64)
    runs = [slot.compiled.run for slot in KERNELS._slots.values()]
    placed = (x for run in runs for x in jax.tree.leaves(getattr(run, "output_shardings", ())))
    print({device.id for sharding in placed for device in sharding.device_set})
    """
    assert run_python(code, JAX_NUM_CPU_DEVICES="3") == "{2}\n"


def test_a_replaced_file_keeps_its_permissions(write):
    (path := write("old", "fit.json")).chmod(0o640)
    textfile.write_json(path, 1)
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("1\n", 0o640)


def hold(monkeypatch, path, tries):
    """As Windows does while another program has the file open."""
    replace, left = os.replace, iter(range(tries))

    def refusing(source, target):
        if target == path and next(left, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(textfile, "_PAUSES", (0, 0, 0))


def test_a_file_that_is_held_for_a_moment_is_replaced(write, monkeypatch):
    hold(monkeypatch, path := write("old", "fit.json"), 3)
    textfile.write_json(path, 1)
    assert [file.read_text() for file in path.parent.iterdir()] == ["1\n"]


def test_a_file_that_stays_held_loses_neither_content(write, monkeypatch):
    hold(monkeypatch, path := write("old", "fit.json"), 99)
    with pytest.raises(jc.InputError, match=r"new content is in .*fit\.\d+\.json"):
        textfile.write_json(path, 1)
    assert sorted(file.read_text() for file in path.parent.iterdir()) == ["1\n", "old"]


def test_a_held_checkpoint_does_not_end_the_study(tmp_path, monkeypatch):
    hold(monkeypatch, path := tmp_path / "study.checkpoint", 99)
    with pytest.warns(UserWarning, match="checkpoint is behind"):
        assert jc.study(checkpoint=path, **FIELDS) == jc.study(**FIELDS)


def test_a_library_in_the_user_site_is_not_the_users_own_code(tmp_path, monkeypatch):
    monkeypatch.setattr(site, "getusersitepackages", lambda: str(tmp_path))

    def quantities(body):
        library = types.ModuleType("library")
        library.__file__ = str(tmp_path / "library.py")
        exec(f"def size(dist): return {body}", vars(library))
        monkeypatch.setitem(sys.modules, "library", library)
        return FIELDS | {"quantities": library.size}

    def mark(fields, **rule):
        return fingerprint.fingerprint(design.design_of(fields), "cpu", "float64", **rule)

    assert mark(quantities("dist.scale")) == mark(quantities("1 * dist.scale"))
    fields = quantities("dist.scale")
    with monkeypatch.context() as earlier:
        earlier.setattr(checkpoint, "fingerprint", lambda *_, **__: mark(fields, rule="0.1"))
        stored = jc.study(checkpoint=tmp_path / "old", **fields)
    assert mark(fields) != mark(fields, rule="0.1")
    with warnings.catch_warnings(action="error"):
        assert jc.study(checkpoint=tmp_path / "old", **fields) == stored
