"""Degradation models against SciPy and against paths drawn by NumPy."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcens as jc

# For each process, the distribution of a move that has this mean and this dispersion.
MOVES = {
    jc.Wiener: lambda step, dispersion: stats.norm(step, np.sqrt(dispersion * step)),
    jc.GammaProcess: lambda step, dispersion: stats.gamma(step / dispersion, scale=dispersion),
    jc.InverseGaussianProcess: lambda step, dispersion: stats.invgauss(dispersion / step, scale=step**2 / dispersion),
}
processes = pytest.mark.parametrize("process", MOVES, ids=lambda x: x.name)


def inspected(process, units=12, seed=0):
    """Each unit has times of its own. Return the units, the times, the readings and the times before."""
    rng = np.random.default_rng(seed)
    time = np.cumsum(rng.uniform(0.5, 1.5, (units, 6)), 1)
    since = np.pad(time[:, :-1], ((0, 0), (1, 0)))
    value = MOVES[process](0.8 * (time**1.3 - since**1.3), 0.2).rvs(random_state=rng).cumsum(1)
    return np.repeat(np.arange(units), 6), time, value, since


def best(loss, start):
    return optimize.minimize(
        loss, start, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10, "maxiter": 9000}
    )


@processes
def test_a_process_on_a_bent_clock_has_scipys_maximum(process, tmp_path):
    unit, time, value, since = inspected(process)

    def loss(x):
        rate, power, dispersion = np.exp(x)
        return -MOVES[process](rate * (time**power - since**power), dispersion).logpdf(np.diff(value, prepend=0)).sum()

    found, order = best(loss, [0, 0, -1]), np.random.default_rng(1).permutation(len(unit))
    sample = jc.Sample.from_readings(time.ravel()[order], value.ravel()[order], unit[order])
    fit = jc.fit(process, sample, threshold=20, interval="log-wald")
    fit.save(tmp_path / "fit.json")
    for own in (fit, jc.load(tmp_path / "fit.json")):
        assert [own.estimate(x) for x in ("rate", "power", "dispersion")] == pytest.approx(np.exp(found.x), rel=1e-5)
        assert own.loglik == pytest.approx(-found.fun, abs=1e-7)


@processes
def test_life_is_the_first_passage(process, x64):
    life, time = process(rate=2.0, power=1.5, dispersion=0.7, start=30.0, threshold=10.0), np.array([2, 4.5, 7])
    clock = 2 * time**1.5
    own = (
        stats.invgauss(0.7 / 20, scale=400 / 0.7).sf(clock)
        if process is jc.Wiener
        else MOVES[process](clock, 0.7).cdf(20)
    )
    assert life.reliability(time) == pytest.approx(own, rel=1e-9)
    assert life.quantile(1 - own[1]) == pytest.approx(4.5, rel=1e-9)


@processes
def test_reading_log_prob_has_the_density_and_its_gradient(process, x64):
    def ours(rate):
        return jc.reading_log_prob(process(rate, 1.0, 0.3, threshold=50.0), 3.0, 5.0, since=1.0, before=2.0)

    def theirs(rate):
        return MOVES[process](2 * rate, 0.3).logpdf(3)

    assert ours(1.2) == pytest.approx(theirs(1.2), rel=1e-10)
    assert jax.grad(ours)(1.2) == pytest.approx((theirs(1.2 + 1e-6) - theirs(1.2 - 1e-6)) / 2e-6, rel=1e-6)


def test_a_destructive_test_with_censored_readings_has_scipys_maximum():
    time = np.repeat([0, 2, 5, 9.0], 10)
    value = 80 - 4 * time + np.random.default_rng(2).normal(0, 5, 40)
    above, value = value > 80, np.minimum(value, 80)

    def loss(x):
        level = stats.norm(x[0] - x[1] * time, x[2])
        return -np.where(above, level.logsf(value), level.logpdf(value)).sum()

    sample, (start, rate, sigma) = jc.Sample.from_readings(time, value, censored=1 * above), best(loss, [80, 4, 5]).x
    fit = jc.fit(jc.PowerPath, sample, fix={"power": 1}, threshold=30, interval="log-wald")
    assert [fit.estimate(x) for x in ("start", "rate", "sigma")] == pytest.approx([start, rate, sigma], rel=1e-6)
    assert fit.estimate("quantile(0.1)") == pytest.approx((start + sigma * stats.norm.ppf(0.1) - 30) / rate, rel=1e-6)


def test_paths_with_a_random_start_have_the_normal_likelihood():
    rng, time = np.random.default_rng(3), np.arange(1.0, 6)
    value = 2 + rng.normal(0, 0.6, (9, 1)) + 0.5 * time + rng.normal(0, 0.1, (9, 5))

    def loss(x):
        return -stats.multivariate_normal(x[0] + x[1] * time, x[2] ** 2 + x[3] ** 2 * np.eye(5)).logpdf(value).sum()

    found, sample = (
        best(loss, [2, 0.5, 0.6, 0.1]),
        jc.Sample.from_readings(np.tile(time, 9), value.ravel(), np.repeat(range(9), 5)),
    )
    fit = jc.fit(jc.PowerPath, sample, fix={"power": 1}, model="start ~ (1|unit)", threshold=10, interval="log-wald")
    start, rate, spread, _ = found.x
    assert fit.loglik == pytest.approx(-found.fun, abs=1e-6)
    assert fit.estimate("unreliability(14)") == pytest.approx(stats.norm(start + 14 * rate, spread).sf(10), rel=1e-4)


def test_a_units_remaining_life_goes_on_from_its_last_reading():
    unit, time, value, _ = inspected(jc.GammaProcess, 300)
    fit = jc.fit(
        jc.GammaProcess, jc.Sample.from_readings(time.ravel(), value.ravel(), unit), threshold=25, interval="log-wald"
    )
    rate, power, dispersion = (fit.estimate(x) for x in ("rate", "power", "dispersion"))
    row = next(x for x in jc.predict(fit).rows if x["target"] == "remaining-life")
    steps = rate * (
        (row["at"] + np.array([row[x] for x in ("lower", "median", "upper")])) ** power - row["at"] ** power
    )
    assert (row["at"], row["reading"]) == (time[0, -1], value[0, -1])
    assert MOVES[jc.GammaProcess](steps, dispersion).sf(25 - row["reading"]) == pytest.approx(
        [0.025, 0.5, 0.975], abs=0.015
    )


def test_the_corrected_profile_is_near_the_exact_limits():
    logs = stats.norm.ppf((np.arange(10) + 0.5) / 10)
    fit, reach = jc.fit(jc.Lognormal, np.exp(logs), interval="modified-profile"), stats.t(9).ppf(0.975)
    assert fit.interval("mu").upper == pytest.approx(reach * logs.std(ddof=1) / 10**0.5, rel=0.02)
    assert fit.interval("mu", "profile").upper < 0.95 * fit.interval("mu").upper


def test_a_study_recovers_the_truth():
    truth = {"distribution": "gamma-process", "rate": 2, "power": 1, "dispersion": 0.5, "threshold": 20}
    study = jc.study(
        truth=truth,
        schemes=[{"kind": "measured", "n": 5, "every": 1, "until": 4}],
        estimators=[{"method": "mle", "fix": {"power": 1}}],
        quantities=["rate"],
        replicates=2000,
    )
    (row,) = study.rows
    assert abs(row["bias"]) < 4 * row["bias_mcse"]
    assert row["mse"] == pytest.approx(
        2 * 0.5 / 20, abs=4 * row["mse_mcse"]
    )  # the rate is all the wear over all the time


READINGS = "unit,hours,wear\na,0,0\na,1,1.0\na,2,2.1\na,3,3.3\nb,0,0\nb,1,0.8\nb,2,1.9\nb,3,2.6\n"


@pytest.mark.parametrize(
    ("old", "new", "threshold", "said"),
    [
        ("b,2,1.9", "b,2,0.5", 9, ["line 8", "wiener"]),
        ("b,2,1.9", "b,1,1.9", 9, ["line 8"]),
        ("b,0,0", "b,0,0.5", 9, ["line 6"]),
        ("b,3,2.6", "Total,12,11.7", 9, ["line 9", "sum up"]),
        ("", "", -9, ["threshold"]),
    ],
)
def test_bad_readings_name_their_line(command, write, old, new, threshold, said):
    path = write(READINGS.replace(old, new))
    ran = command(
        "fit", path, "--specimen", "unit", "--measure", "wear", "--dist", "gamma-process", "--threshold", threshold
    )
    assert ran.status == 2
    assert all(words in ran.err for words in said), ran.err


def test_measurements_read_as_lives_draw_a_warning(command, write):
    rows = (f"{weeks},{70 - 2 * weeks + 0.37 * i}" for weeks in (2, 4, 8, 16) for i in range(6))
    assert "--measure" in command("read", write("\n".join(["weeks,newtons", *rows])), "--time", "weeks").err
