"""A GPU's kernels, in their own shapes, run on the CPU and give the CPU's results."""

import jax
import numpy as np
import pytest
from every_method import CHANGES, FIELDS
from pandas.testing import assert_frame_equal

import jaxcens as jc
from jaxcens.fitting.procedure import Procedure
from jaxcens.runtime import compiling, devices
from jaxcens.runtime.compiling import KERNELS, Kernel
from jaxcens.studies import running, tasks
from jaxcens.studies.design import design_of

exhaustive = pytest.mark.exhaustive
FEW_DRAWS = "nuts(draws=20,warmup=20,chains=2)"


@pytest.fixture
def pretend_gpu(monkeypatch):
    """Returns a function that makes the CPU JAX's GPU, and a list of the kernels that are then run."""
    ran, call = [], Kernel.__call__

    def begin():
        monkeypatch.setattr(devices, "_local_devices", lambda _: jax.local_devices(backend="cpu"))
        monkeypatch.setattr(devices, "_default_backend", lambda: "gpu")
        monkeypatch.setattr(Kernel, "__call__", lambda kernel, *args: (call(kernel, *args), ran.append(kernel))[0])
        return ran

    return begin


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"schemes": "type2(n=6,r=4)"}, id="mle"),
        *(
            pytest.param(CHANGES[name], id=name, marks=exhaustive)
            for name in ("bootstrap(bca)", "calibrated", "inverted", "quadrature", "gibbs")
        ),
        pytest.param({"estimators": FEW_DRAWS}, id="nuts", marks=exhaustive),
        pytest.param({"estimators": ["mle", {"interval": "bootstrap"}]}, id="two kernels", marks=exhaustive),
    ],
)
@pytest.mark.slow
def test_a_study_gives_the_same_table(changes, pretend_gpu):
    fields = FIELDS | {"replicates": 60} | changes
    on_the_cpu, ran = jc.study(**fields).to_pandas(), pretend_gpu()
    assert_frame_equal(jc.study(**fields).to_pandas(), on_the_cpu, rtol=1e-5)
    assert any(kernel.is_vectorized for kernel in ran)


@exhaustive
def test_retries_side_by_side_give_the_same_table(pretend_gpu, monkeypatch):
    fields = {"truth": "nadarajah-haghighi(2,1)", "schemes": "complete(n=6)", "replicates": 60}
    on_the_cpu, retried, retry = jc.study(**fields).to_pandas(), [], running.more_thorough
    pretend_gpu()
    # A whole block of such long searches would take a CPU many minutes.
    monkeypatch.setattr(Procedure, "block_on_a_gpu", lambda *_: 64)
    monkeypatch.setattr(running, "more_thorough", lambda *args: retried.append(1) or retry(*args))
    assert_frame_equal(jc.study(**fields).to_pandas(), on_the_cpu, rtol=1e-5)
    assert retried


def tally(block=4096):
    (task,) = tasks.whole_cells(
        design_of({"truth": "exponential(1)", "schemes": "type2(8,3)", "replicates": 9000}), "gpu"
    )
    (part,) = task.parts
    return running.run_task(task._replace(parts=(part._replace(layout=part.layout._replace(block=block, blocks=5)),)))


def assert_same_tally(found, expected):
    np.testing.assert_allclose(found.extremes, expected.extremes, rtol=1e-13)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10), found[:2], expected[:2])


def test_a_block_is_sized_by_the_compilers_figure(pretend_gpu, monkeypatch):
    ran = pretend_gpu()
    expected = tally()
    needed = max(x.compiled.memory for key, x in KERNELS._slots.items() if key[0] == ran[-1]._replace(title=""))
    monkeypatch.setattr(devices, "MOST_BYTES", needed / 3)
    assert_same_tally(tally(), expected)
    assert ran[-1].static.slices in (4, 8)


def test_a_block_is_halved_when_memory_runs_out(pretend_gpu, monkeypatch):
    ran, made, failures = pretend_gpu(), compiling.Kernels._made, []
    expected = tally(2048)

    class Exhausted:
        def __init__(self, run):
            self.memory_analysis = run.memory_analysis

        def __call__(self, *_):
            failures.append(1)
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes.")

    def on_a_full_card(self, kernel, *args):
        compiled = made(self, kernel, *args)
        compiled.run = (
            Exhausted(compiled.run) if kernel.is_vectorized and kernel.static.at_once > 1024 else compiled.run
        )
        return compiled

    monkeypatch.setattr(compiling.Kernels, "_made", on_a_full_card)
    monkeypatch.setattr(KERNELS, "_slots", {})
    for _ in range(2):
        assert_same_tally(tally(2048), expected)
    assert (ran[-1].static.at_once, len(failures)) == (1024, 1)


def test_a_replicate_that_cannot_fit_is_an_error():
    def too_large(_):
        raise devices.TooLargeError(2)

    with pytest.raises(jc.InputError, match="Use the CPU"):
        devices.within_memory(too_large, 8)


def test_one_small_fit_stays_on_the_cpu(pretend_gpu):
    ran = pretend_gpu()
    jc.fit("exponential", [1.0, 2.0, 6.0])
    assert {(kernel.device, kernel.is_vectorized) for kernel in ran} == {(None, False)}
    assert devices.device_for_small_work().platform == "cpu"


@exhaustive
@pytest.mark.parametrize("work", ["batch", "bootstrap", "plan", "formula"])
def test_other_large_work_goes_to_the_gpu_with_the_same_result(work, pretend_gpu, monkeypatch):
    scheme, truth = jc.Hybrid1(n=20, r=15, t=1.0), jc.Weibull(2.0, 1.0)
    samples = jc.simulate(0, truth, scheme, 50)
    table = {"time": np.arange(1.0, 13) ** 0.7, "x": np.tile([0, 1, 2], 4)}
    run = {
        "batch": lambda: jc.fit("weibull", samples, interval="bootstrap(resamples=99)").interval("shape"),
        "bootstrap": lambda: jc.fit("weibull", samples[0], interval="calibrated(resamples=999)").interval("shape"),
        "plan": lambda: jc.plan(truth=truth, schemes=scheme, replicates=3000).designs[0]["precision"],
        "formula": lambda: jc.fit("weibull", table, model="life ~ x", interval="bootstrap(resamples=199)").interval(
            "shape"
        ),
    }[work]
    expected, ran = run(), pretend_gpu()
    monkeypatch.setattr(devices, "_WORK_WORTH_A_GPU", 1)
    np.testing.assert_allclose(run(), expected, rtol=1e-5)
    assert any(kernel.is_vectorized for kernel in ran)


def test_a_dry_run_lists_the_kernels_and_runs_none(command, write, monkeypatch):
    file = write('truth = "exponential(1)"\nschemes = "type1(n=900,t=0.01)"\nreplicates = 100\n', "study.toml")
    monkeypatch.setattr(running, "_tallies", lambda *_: pytest.fail("it ran"))
    kernels = command("study", file, "--dry-run", "--json").json["kernels"]
    assert [kernel["purpose"] for kernel in kernels] == ["main", "retry", "longer", "tails"][: len(kernels)]
    assert len(kernels) >= 3
    assert kernels[0]["rows"] < kernels[2]["rows"] < 900
    assert kernels[0]["memory_bytes"] > 8 * kernels[0]["lanes"] * kernels[0]["rows"]
    assert "memory, MB" in command("study", file, "--dry-run").out
    assert "--dry-run runs nothing" in command("study", file, "--dry-run", "--plot", "x.png").err
