import csv
import json

import jax
import numpy as np
import pytest
from oracles import assert_within_errors
from scipy import stats

import jaxcens as jc
from jaxcens.runtime.compiling import KERNELS

UNIT = {"distribution": "weibull", "shape": 1.0, "scale": 1.0}
WALD = {"method": "mle", "interval": "wald"}


def test_every_measure_equals_that_of_the_same_samples_fitted_one_batch():
    dist, scheme, count = jc.Weibull([1.5, 2.0], [1.0, 2.0]), jc.JointType2([12, 9], r=9), 777
    result = jc.study(seed=3, replicates=count, truth=dist, schemes=scheme, quantities="reliability(0.8)")
    with jax.enable_x64(True):
        samples = jax.tree.map(np.asarray, jc.simulate(3, dist, scheme, count))
    fit = jc.fit(jc.Weibull, samples, interval=result.rows[0]["interval"])
    used = fit.status == "converged"
    assert 0 < (~used).sum() < count / 2
    for g, row in enumerate(result.rows):
        truth = np.exp(-((0.8 / dist.scale[g]) ** dist.shape[g]))
        error = fit.estimate("reliability(0.8)")[used, g] - truth
        lower, upper = (limit[used, g] for limit in fit.interval("reliability(0.8)"))
        covered = (lower <= truth) & (truth <= upper)
        expected = {
            "truth": truth,
            "replicates": count,
            "used": used.sum(),
            "mean": truth + error.mean(),
            "bias": error.mean(),
            "bias_mcse": stats.sem(error),
            "mse": np.mean(error**2),
            "mse_mcse": stats.sem(error**2),
            "rmse": np.sqrt(np.mean(error**2)),
            "coverage": covered.mean(),
            "coverage_mcse": stats.sem(covered, ddof=0),
            "too_low": (upper < truth).mean(),
            "width": (upper - lower).mean(),
        }
        assert {key: row[key] for key in expected} == pytest.approx(expected, rel=1e-8)
        assert row["statuses"] == dict(zip(*np.unique(fit.status[~used], return_counts=True), strict=True))
        assert row["quantity"] == f"reliability(0.8)[{g + 1}]"
    assert result.cells[0]["mean_duration"] == pytest.approx(samples.stop.mean())


def test_the_exponential_under_hybrid_censoring_matches_theory():
    schemes = {"kind": "hybrid1", "n": 20, "r": 8, "t": [1e9, 1.0]}
    result = jc.study(replicates=100_000, truth="exponential(2)", schemes=schemes, estimators=WALD)
    row, law = result.rows[0], stats.gamma(8, scale=2 / 8)
    z = stats.norm.ppf(0.975) / np.sqrt(8)
    assert_within_errors(row["bias"], 0, row["bias_mcse"])
    assert_within_errors(row["mse"], 4 / 8, row["mse_mcse"])
    assert_within_errors(row["coverage"], law.cdf(2 / (1 - z)) - law.cdf(2 / (1 + z)), row["coverage_mcse"])
    failures = stats.binom(20, 1 - np.exp(-0.5))
    assert_within_errors(result.cells[1]["stopped_by"]["t"], failures.cdf(7), 0.5 / np.sqrt(100_000))
    assert_within_errors(result.cells[1]["mean_failures"], failures.expect(lambda d: np.minimum(d, 8)), 0.005)


@pytest.mark.xdist_group("sweep")
@pytest.mark.slow
def test_a_sweep_compiles_once_and_the_seed_alone_decides():
    def run(threads=None, seed=1, **changes):
        scheme = {"kind": "unified-hybrid", "n": 50, "k": 11, "r": 24, "t1": 0.8, "t2": 2.3, **changes}
        return jc.study(seed=seed, replicates=100_000, truth=UNIT, schemes=scheme, threads=threads)

    first, compiled = run(threads=1), KERNELS.compilations
    assert run(threads=3) == first != run(seed=2)
    swept = run(k=[5, 11], t1=[0.8, 1])
    assert KERNELS.compilations == compiled
    assert [(c["scheme"]["k"], c["scheme"]["t1"]) for c in swept.cells] == [(5, 0.8), (5, 1), (11, 0.8), (11, 1)]
    assert swept.rows[4] == first.rows[0] | {"cell": 2}


@pytest.mark.xdist_group("sweep")
def test_a_moment_that_does_not_exist_is_withheld():
    """With r failures the shape's estimate has moments below order r - 1."""
    result = jc.study(
        replicates=200_000, truth=UNIT, schemes={"kind": "type2", "n": 10, "r": [2, 3, 6]}, quantities="shape"
    )
    assert [(row["bias"] is None, row["mse"] is None) for row in result.rows] == [
        (True, True),
        (False, True),
        (False, False),
    ]
    assert all(row["coverage"] > 0.5 for row in result.rows)
    assert str(result).count("may not exist") == 2


def test_estimators_share_samples_and_are_told_apart_by_their_settings():
    estimators = [{"fix": {"shape": 2}}, {"distribution": "rayleigh"}, {"label": "=1+1", "level": 0.9}]
    fields = {"truth": jc.Weibull(2, 3), "schemes": "type2(10,6)", "quantities": ["median", "scale"]}
    result = jc.study(replicates=500, estimators=estimators, **fields)
    frame = result.to_pandas().set_index(["estimator", "quantity"])
    assert frame.mse["mle weibull shape=2 95%", "median"] == pytest.approx(frame.mse["mle rayleigh 95%", "median"])
    other_scale = frame.loc["mle rayleigh 95%", "scale"]
    assert np.isnan(other_scale.bias)
    assert other_scale["mean"] * np.sqrt(2) == pytest.approx(frame["mean"]["mle weibull shape=2 95%", "scale"])
    assert list(csv.DictReader(result.to_csv().splitlines()))[-1]["estimator"] == "'=1+1"


STUDY = """
replicates = 300
[truth]
distribution = "exponential"
scale = [1, 2]
[[schemes]]
kind = "type1"
n = 5
t = [1e-9, 1]
"""


@pytest.mark.xdist_group("command")
def test_the_command_prints_and_saves_every_form(command, write, tmp_path):
    file = write(STUDY, "study.toml")
    printed = command("study", file, "--json", "--replicates", 200, "--out", tmp_path / "out.json").json
    assert printed == json.loads((tmp_path / "out.json").read_text()) == jc.study(file, replicates=200).to_dict()
    assert (printed["rows"][0]["bias"], printed["rows"][0]["statuses"]) == (None, {"no-failures": 200})
    table = command("study", file, "--out", tmp_path / "out.csv").out
    assert "Cell 3: exponential(scale=2) under type1(n=5,t=1)" in table
    assert "no estimate in 300 no-failures" in table
    saved = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [float(row["true_scale"]) for row in saved] == [1, 1, 2, 2]


@pytest.mark.xdist_group("command")
def test_the_progress_bar_goes_to_standard_error(write, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    jc.study(write(STUDY, "study.toml"), progress=True)
    out, err = capsys.readouterr()
    assert (out, "replicates" in err and " of 1,200" in err) == ("", True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicate", "unknown key 'replicate'. Did you mean 'replicates'"),
        ("300", "0", "replicates must be a whole number of at least 1"),
        ("300", "", "line 2"),
        ("scale =", "scal =", "truth: unknown key 'scal'. Did you mean 'scale'"),
        ("[1, 2]", "[1, -2]", "truth: exponential: scale must be"),
        ("[1, 2]", "[]", "scale is an empty list"),
        ('"type1"', '"typ1"', "schemes: unknown scheme 'typ1'. Did you mean 'type1'"),
        ("n = 5", "nn = 5", "Did you mean 'n'"),
        ("n = 5", "n = true", "n must be a finite number"),
        ("n = 5", "n = 5\nseed = 3", "unknown key 'seed'"),
        ("[truth]", 'quantities = ["shape"]\n[truth]', "quantities: unknown exponential quantity 'shape'"),
        ("[truth]", "format = 2\n[truth]", "Upgrade jaxcens"),
        ("[truth]", '[[estimators]]\nintervall = "wald"\n[truth]', "Did you mean 'interval'"),
        ("[truth]", "[[estimators]]\n[[estimators]]\n[truth]", "both called 'mle'"),
    ],
)
def test_a_bad_file_names_the_key(command, write, old, new, message):
    ran = command("study", write(STUDY.replace(old, new), "study.toml"))
    assert (ran.status, ran.out) == (2, "")
    assert message in ran.err
    assert "study.toml: " in ran.err


@pytest.mark.parametrize(("name", "message"), [("missing/out.csv", "cannot write"), ("out.xyz", ".json, .csv")])
def test_a_bad_destination_is_found_before_the_work(command, tmp_path, name, message):
    ran = command("study", tmp_path / "not even read.toml", "--out", tmp_path / name)
    assert ran.status == 2
    assert message in ran.err


def test_moments_that_exist_are_not_withheld_from_a_small_study():
    """The shape's estimate has a tail index of r - 1, and a reliability is bounded."""
    fields = {"truth": jc.Weibull(2, 1), "schemes": {"kind": "type2", "n": 20, "r": [3, 6]}, "replicates": 1000}
    for seed in range(12):
        rows = jc.study(seed=seed, quantities=["shape", "reliability(0.05)"], **fields).rows
        assert [row["mse"] is None for row in rows] == [True, False, False, False], seed
        assert {row["used"] for row in rows} == {1000}


def test_an_adaptive_test_is_not_said_to_be_stopped_by_the_clock():
    scheme = jc.AdaptiveProgressiveType2(6, [1, 1, 1], t=0.5)
    result = jc.study(truth=jc.Exponential(1), schemes=scheme, replicates=200)
    assert f"last planned failure, {result.cells[0]['stopped_by']['t']:.1%} of them after t" in str(result)
    assert "stopped by" not in str(result)
