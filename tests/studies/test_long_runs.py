"""Checkpoints, replay, devices and precision."""

import json
import os
import re
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from devices.every_method import ESTIMATORS
from numpyro import distributions
from pandas.testing import assert_frame_equal

import jaxcens as jc
from jaxcens.numerics.vector import vectorized
from jaxcens.studies import kernel, run, running, tasks
from jaxcens.studies.design import design_of
from jaxcens.studies.fingerprint import fingerprint

FIELDS = {"replicates": 5000, "truth": "weibull(2,1)", "schemes": {"kind": "type1", "n": 8, "t": [0.5, 1.0]}}
STUDY = 'truth = "weibull(2,1)"\nschemes = [{ kind = "type1", n = 8, t = [0.5, 1.0] }]\n'
pytestmark = pytest.mark.xdist_group("long-runs")


@pytest.fixture
def small_tasks(monkeypatch):
    monkeypatch.setitem(tasks._VALUES_IN_A_TASK, "cpu", 8 * 1024)
    ran = []
    monkeypatch.setattr(run, "run_task", lambda task: ran.append(task.first) or running.run_task(task))
    return ran


def test_an_interrupted_study_resumes_and_extends_to_the_unbroken_result(small_tasks, tmp_path, monkeypatch):
    file, unbroken, longer = (
        tmp_path / "study.checkpoint",
        jc.study(**FIELDS),
        jc.study(**FIELDS | {"replicates": 7000}),
    )

    def interrupted(task):
        if task.first == 2048 and task.parts[0].call.scheme.t == 1:
            raise KeyboardInterrupt
        return running.run_task(task)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(run, "run_task", interrupted)
        jc.study(checkpoint=file, **FIELDS)
    small_tasks.clear()
    assert jc.study(checkpoint=file, **FIELDS) == unbroken == jc.study(checkpoint=file, **FIELDS)
    assert sorted(first for first in small_tasks if first < 5000) == [2048, 3072, 4096]  # the rest decide the tails
    assert jc.study(checkpoint=file, **FIELDS | {"replicates": 7000}) == longer


@pytest.mark.slow
def test_after_kill_9_the_same_command_gives_the_unbroken_result(write, tmp_path, command):
    args = ["study", str(write(STUDY, "study.toml")), "--replicates", "3000000", "--json"]
    file = tmp_path / "study.checkpoint"
    with subprocess.Popen(
        [sys.executable, "-m", "jaxcens", *args, "--checkpoint", file], stdout=subprocess.DEVNULL
    ) as process:
        while not file.exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert 0 < json.loads(file.read_text())["cells"][0][3] < 3_000_000
    resumed, unbroken = command(*args, "--checkpoint", file).json, command(*args).json
    assert_frame_equal(*(pd.json_normalize(result["rows"]) for result in (resumed, unbroken)), rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize(
    ("edit", "changes", "message"),
    [
        (str, {"seed": 1}, "another study"),
        (str, {"quantities": "mean"}, "another study"),
        (str, {"replicates": 4000}, "already holds 5,000"),
        (lambda text: text[:-20], {}, "damaged"),
        (lambda text: text.replace("5000", "4999"), {}, "damaged"),
        (lambda text: text.replace('format": 1', 'format": 9'), {}, "format is 9"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_left_untouched(tmp_path, edit, changes, message):
    jc.study(checkpoint=(file := tmp_path / "study.checkpoint"), **FIELDS)
    file.write_text(text := edit(file.read_text()))
    with pytest.raises(jc.InputError, match=message):
        jc.study(checkpoint=file, **FIELDS | changes)
    assert file.read_text() == text


OWN_FAMILY = """
import jax, jaxcens as jc
POWER = 2.0
@jax.jit
def grown(x):
    return x**POWER
class Base(jc.Family):
    factor = 1.0
    def cumulative_hazard(self, t):  # a remark
        return self.factor * grown(t / self.scale)
class Own(Base):
    scale = jc.positive()
"""


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [("a remark", "another", True), ("2.0", "3.0", False), ("1.0", "1.5", False), ("x**", "2 * x**", False)],
)
def test_a_checkpoint_notices_each_edit_of_a_users_code_that_matters(write, old, new, same):
    prints = set()
    for code in (OWN_FAMILY, OWN_FAMILY.replace(old, new)):
        design = design_of(FIELDS | {"truth": f"{write(code, 'own.py')}:Own(1)"})
        prints.add(fingerprint(design, "cpu", "float64"))
    assert (len(prints) == 1) == same


@pytest.mark.parametrize(
    "varied",
    [
        lambda x: {"quantities": {"life": f"quantile({x})"}},
        lambda x: {"quantities": {"life": lambda dist: dist.quantile(x)}},
        lambda x: {"estimators": {"method": "quadrature", "prior": {"shape": distributions.LogNormal(0, x)}}},
        lambda x: {"estimators": {"optimizer": optax.adam(x)}},
        lambda x: {"truth": jc.Weibull(2 + x * 1e-12, 1.0)},
    ],
)
def test_a_checkpoint_tells_apart_studies_that_print_alike(varied):
    one, again, other = (fingerprint(design_of(FIELDS | varied(x)), "cpu", "float64") for x in (0.1, 0.1, 0.2))
    assert one == again != other


def test_replay_writes_the_very_replicate(command, write, tmp_path):
    file, out = write(STUDY, "study.toml"), tmp_path / "sample.csv"
    totals = [row["mean"] * row["used"] for count in (41, 42) for row in jc.study(file, replicates=count).rows[2:3]]
    assert command("study", file, "--replay", "1:41", "--out", out).status == 0
    assert jc.fit("weibull", jc.read(out)).estimate("shape") == pytest.approx(totals[1] - totals[0])
    assert "from 0:0 to 1:9999" in command("study", file, "--replay", "2:0").err


def test_float32_gives_the_same_tests_and_nearly_the_same_table():
    fields = FIELDS | {"schemes": ["type2(30,15)", "hybrid1(30,20,1,skip=2)"], "replicates": 2000}
    single, double = (
        jc.study(precision=name, **fields).to_pandas()[["used", "bias", "mse", "width"]]
        for name in ("float32", "float64")
    )
    assert_frame_equal(single, double, rtol=1e-4, atol=1e-6)
    assert not single.equals(double)


def test_asking_for_a_missing_gpu_is_an_input_error():
    if jax.default_backend() == "gpu":
        assert jc.study(device="gpu", **FIELDS).rows
    else:
        with pytest.raises(jc.InputError, match="no GPU"):
            jc.study(device="gpu", **FIELDS)


@pytest.mark.slow
def test_several_devices_share_the_work_and_give_the_same_table():
    program = f"""
import json, jax, jaxcens as jc
from jaxcens.runtime import devices
from jaxcens.runtime.compiling import Kernel
from jaxcens.studies import tasks
# They stand in for several GPUs. Of its own accord jaxcens would use one CPU device.
devices.devices_of = jax.devices
used, call = set(), Kernel.__call__
Kernel.__call__ = lambda kernel, *args: used.add(kernel.device) or call(kernel, *args)
tasks._VALUES_IN_A_TASK["cpu"] = 1
rows = jc.study(**{FIELDS}).rows
used -= {{None}}
print(json.dumps([len(used), [row["coverage"] for row in rows], rows[0]["used"]]))
"""
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    rows = jc.study(**FIELDS).rows
    assert json.loads(done.stdout) == [3, pytest.approx([row["coverage"] for row in rows], rel=1e-10), rows[0]["used"]]


@pytest.mark.parametrize(
    "estimator",
    [
        *(pytest.param(m, marks=[pytest.mark.exhaustive] * (m == "nuts")) for m in ESTIMATORS.values()),
        "mle(corrected)",
        {"interval": "calibrated"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_every_estimators_kernel_lowers_for_cuda_without_a_host_callback(estimator, x64):
    (part,) = tasks.whole_cells(design_of(FIELDS | {"estimators": estimator, "quantities": "shape"}), "gpu")[0].parts
    leaves, structure = jax.tree.flatten(part.call)
    flat = jax.jit(
        lambda *leaves: jax.tree.leaves(kernel.sum_blocks(part.layout, jax.tree.unflatten(structure, leaves)))
    )
    with vectorized(True):
        exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
    assert sum(np.prod(out.shape) for out in exported.out_avals if out.dtype != bool) < 5000
