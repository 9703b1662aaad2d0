"""A study's numbers do not depend on the process, on the other estimators, or on code that has since been edited."""

import json
import os
import pickle
import shutil
import subprocess
import sys
import types
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcens as jc
from jaxcens.bayes.priors import as_prior
from jaxcens.families.ranges import POSITIVE
from jaxcens.studies import run

pytestmark = pytest.mark.xdist_group("trust")
CORRECTED = Path(__file__).parents[1] / "released" / "release-0.3" / "corrected"
SMALL = {"truth": "exponential(1)", "schemes": "type2(n=10,r=6)", "replicates": 64}


class RoundedUp(jc.Scheme):
    n: int

    def draw(self, key, dist):
        return jc.Sample.from_times(0.02 * jnp.ceil(dist.quantile(jax.random.uniform(key, (self.n,))) / 0.02))


class RoughQuantile(jc.Family):
    scale = jc.positive()

    def cumulative_hazard(self, t):
        return t / self.scale

    def quantile(self, p):
        return -1.001 * self.scale * jnp.log1p(-p)


@pytest.mark.parametrize(
    ("fields", "bias"),
    [({"schemes": RoundedUp(20)}, 0.02 / -np.expm1(-0.02) - 1), ({"truth": RoughQuantile(1.0)}, 0.001)],
    ids=["scheme", "family"],
)
def test_controls_do_not_erase_a_real_bias(fields, bias):
    found = jc.study(**SMALL | fields | {"replicates": 4000}, controls=True)
    assert found.rows[0]["bias"] == pytest.approx(bias, abs=4 * found.rows[0]["bias_mcse"])
    assert "not known to" in found.cells[0]["without_controls"]


def test_controlled_errors_hold_for_a_skewed_estimate():
    fields = {"truth": "exponential(1)", "schemes": "type2(n=20,r=10)", "quantities": "rate", "replicates": 2000}
    rows = [jc.study(**fields, seed=seed, controls=True).rows[0] for seed in range(1000, 1200)]
    for name, exact in (("mse", 1 / 6), ("bias", 1 / 9)):
        assert sum(abs(row[name] - exact) > 3 * row[f"{name}_mcse"] for row in rows) <= 3


@pytest.mark.slow
def test_a_row_is_judged_alike_whatever_else_the_study_holds():
    fields = {"truth": "weibull(2,1)", "schemes": {"kind": "type2", "n": 20, "r": [2, 3, 4]}, "replicates": 1000}
    for seed in range(4):
        alone, beside = (
            [row for row in jc.study(**fields, seed=seed, estimators=x).rows if row["estimator"] == "mle"]
            for x in (["mle"], ["mle", {"method": "quadrature", "prior": "gamma(4,2)"}])
        )
        assert [row["note"] for row in alone] == [row["note"] for row in beside]
        assert len({row["note"] for row in alone}) > 1


def test_a_mean_width_that_one_interval_decides_is_withheld():
    schemes = {"kind": "type1", "n": 10, "t": [0.4, 3]}
    wild, tame = jc.study(truth="weibull(2,1)", schemes=schemes, quantities="quantile(0.01)", replicates=900).rows
    assert (wild["width"], "mean width" in wild["note"]) == (None, True)
    assert (tame["width"] > 0, tame["note"]) == (True, None)


def test_a_prior_is_the_same_in_a_process_with_another_hash_seed():
    packed = cloudpickle.dumps(as_prior("shape", POSITIVE, "truncated-normal(2,0.5,low=1,high=4)"))
    script = (
        "import pickle, sys; prior = pickle.load(sys.stdin.buffer)\n"
        "print(float(prior.without_numbers().with_numbers(prior.numbers).log_density(0.9)))"
    )
    for seed in "12":
        there = subprocess.check_output(
            [sys.executable, "-c", script], input=packed, env=os.environ | {"PYTHONHASHSEED": seed}
        )
        assert float(there) == pytest.approx(float(pickle.loads(packed).log_density(0.9)))


@pytest.mark.parametrize("file", sorted(CORRECTED.glob("prior-*.checkpoint")), ids=lambda path: path.stem)
def test_a_checkpoint_resumes_in_whichever_order_its_priors_numbers_came(file, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "run_task", lambda _: pytest.fail("the checkpoint was not used"))
    assert jc.study(CORRECTED / "prior.toml", checkpoint=shutil.copy(file, tmp_path)).rows[0]["used"] == 64


def test_a_checkpoint_sees_a_constant_in_an_object_change(tmp_path):
    settings, path = types.SimpleNamespace(weight=1.0), tmp_path / "checkpoint"
    fields = SMALL | {"estimators": [{"method": lambda x: jc.Exponential(settings.weight * x.exact.time.max())}]}
    first = jc.study(**fields, checkpoint=path)
    assert jc.study(**fields | {"replicates": 100}, checkpoint=path).rows[0]["used"] == 100
    settings.weight, before = 13.0, path.read_text()
    with pytest.raises(jc.InputError, match="your own code"):
        jc.study(**fields | {"replicates": 100}, checkpoint=path)
    assert path.read_text() == before
    path.write_text(json.dumps({key: x for key, x in json.loads(before).items() if key != "programs"}))
    with pytest.warns(UserWarning, match="not every edit"):
        assert jc.study(**fields | {"replicates": 100}, checkpoint=path).rows[0]["mean"] < 2 * first.rows[0]["mean"]


def test_a_checkpoint_sees_an_edit_to_a_helper_imported_inside_a_function(write, command):
    write(
        "import jaxcens as jc\ndef guess(x):\n    import weights\n    return jc.Exponential(weights.W + 0 * x.n)\n",
        "mine.py",
    )
    file = write(
        'replicates = 64\ntruth = "exponential(1)"\nschemes = ["type2(n=10,r=6)"]\nestimators = ["mine.py:guess"]',
        "s.toml",
    )
    statuses = []
    for text in ("W = 1.0", "W = 1.0  # a remark changes nothing", "W = 13.0"):
        write(text, "weights.py")
        statuses.append(command("study", file, "--checkpoint", file.with_suffix(".checkpoint")).status)
    assert statuses == [0, 0, 2]


@pytest.mark.slow
def test_host_devices_share_their_kernels():
    script = (
        "import sys, numpyro; numpyro.set_host_device_count(int(sys.argv[1]))\n"
        "import jax, jaxcens as jc; from jaxcens.runtime.compiling import KERNELS\n"
        f"jc.study(**{SMALL}); print(jax.device_count(), KERNELS.compilations)"
    )
    run_with = lambda count: subprocess.check_output(
        [sys.executable, "-c", script, count], env=os.environ | {"JAXCENS_CACHE": "off"}
    ).split()
    assert run_with("4") == [b"4", run_with("1")[1]]
