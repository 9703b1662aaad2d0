"""Competing causes, against each cause's own fit, SciPy's integrals and latent lifetimes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import assert_within_errors
from scipy import integrate, optimize, stats

import jaxcens as jc
from jaxcens.data.sample import record_of
from jaxcens.families import as_family

exhaustive = pytest.mark.exhaustive
TRUTH = jc.competing(seal=jc.Weibull(0.8, 3.0), wear=jc.Weibull(4.0, 1.5))
LATENT = np.random.default_rng(0).weibull([0.8, 4.0], (60, 2)) * [3.0, 1.5]
TIME, FAILED = np.minimum(LATENT.min(1), 1.6), LATENT.min(1) < 1.6
CAUSE = np.array(["seal", "wear"])[LATENT.argmin(1)]
FRAME = pd.DataFrame({"time": TIME, "status": 1 * FAILED, "cause": np.where(FAILED, CAUSE, "")})


def laws(values):
    return stats.weibull_min(values[0], scale=values[1]), stats.weibull_min(values[2], scale=values[3])


def chance(one, other, lower, upper):
    return integrate.quad(lambda t: one.pdf(t) * other.sf(t), lower, upper, epsabs=1e-13)[0]


@pytest.fixture(scope="module")
def fit():
    return jc.fit("competing(weibull)", FRAME, interval="log-wald")


def test_each_cause_is_its_own_fit_with_the_other_censored(fit):
    for cause, other in (("seal", "wear"), ("wear", "seal")):
        alone = jc.fit("weibull", jc.Sample.from_times(TIME, FAILED & (cause == CAUSE)), interval="log-wald")
        for name in ("shape", "scale", "quantile(0.1)"):
            assert fit.interval(f"{name}[{cause}]") == pytest.approx(alone.interval(name), rel=1e-8)
        assert fit.estimate(f"mean[without {other}]") == pytest.approx(alone.estimate("mean"))
    assert "independent" in repr(fit)


def test_the_whole_and_the_incidence_are_scipys_integrals(fit):
    seal, wear = laws(list(fit.to_dict()["parameters"].values()))
    assert seal.sf(life := fit.estimate("quantile(0.3)")) * wear.sf(life) == pytest.approx(0.7, rel=1e-12)
    assert fit.estimate("incidence(50)[seal]") == pytest.approx(chance(seal, wear, 0, 5), rel=1e-6)
    last = fit.to_dict()["incidence"][-1]
    assert last["fitted"]["wear"] == pytest.approx(chance(wear, seal, 0, last["time"]), rel=1e-7)
    # Until the first unit is censored, Aalen and Johansen's estimate is the plain share.
    assert last["aalen_johansen"] == pytest.approx({x: np.mean(FAILED & (x == CAUSE)) for x in ("seal", "wear")})


def test_a_plain_family_pools_the_causes_and_says_so():
    pooled = jc.fit("weibull", FRAME)
    assert pooled.loglik == jc.fit("weibull", FRAME[["time", "status"]]).loglik
    assert "seal, wear are pooled" in repr(pooled)


def test_masked_and_inspected_failures_have_their_likelihood(x64):
    three = jc.competing(a=jc.Weibull(0.8, 3.0), b=jc.Lognormal(0.2, 0.3), c=jc.Exponential(5.0))
    each = [stats.weibull_min(0.8, scale=3), stats.lognorm(0.3, scale=np.exp(0.2)), stats.expon(scale=5)]
    rows = [(1, 1, "b"), (2, 2, "a|c"), (0.5, 0.5, None), (0, 0.7, "a"), (1, 2, "c or b"), (1, 3, "?"), (2, np.inf, "")]
    survival = lambda t: np.prod([law.sf(t) for law in each])

    def term(lower, upper, cause):
        own = [law for name, law in zip("abc", each, strict=True) if cause in (None, "?") or name in cause]
        density = lambda t: survival(t) * sum(law.pdf(t) / law.sf(t) for law in own)
        return (
            survival(lower)
            if upper == np.inf
            else density(lower)
            if lower == upper
            else integrate.quad(density, lower, upper)[0]
        )

    lower, upper, cause = zip(*rows, strict=True)
    found = jc.loglik(three, jc.Sample.from_intervals(lower, upper, cause=cause))
    np.testing.assert_allclose(found, sum(np.log(term(*row)) for row in rows), rtol=1e-8)


def test_the_order_of_the_causes_in_the_family_does_not_matter(x64):
    sample, swapped = jc.read(FRAME), jc.competing(wear=TRUTH.part("wear"), seal=TRUTH.part("seal"))
    np.testing.assert_allclose(jc.loglik(swapped, sample), jc.loglik(TRUTH, sample), rtol=1e-13)
    assert pickle.loads(pickle.dumps(TRUTH)).part("wear").shape == 4


@exhaustive
def test_a_shared_shape_is_that_of_the_pooled_fit_and_is_tested(fit, tmp_path):
    shared, pooled = jc.fit("competing(weibull)", FRAME, share="shape"), jc.fit("weibull", FRAME)
    assert shared.interval("shape") == pytest.approx(pooled.interval("shape"), rel=1e-5)
    test = shared.to_dict()["sharing_test"]
    assert (test["statistic"], test["degrees_of_freedom"]) == pytest.approx((2 * (fit.loglik - shared.loglik), 1))
    shared.save(tmp_path / "fit.json")
    assert jc.load(tmp_path / "fit.json").estimate("scale[wear]") == pytest.approx(shared.estimate("scale[wear]"))
    cell = jc.study(truth=str(tmp_path / "fit.json"), schemes="type2(n=20,r=15)", replicates=50).cells[0]
    assert cell["truth"]["shape"] == pytest.approx(shared.estimate("shape"))


class Own(jc.Family):
    shape = jc.positive()
    scale = jc.positive()

    def cumulative_hazard(self, t):
        return (t / self.scale) ** self.shape


@exhaustive
def test_a_users_family_and_a_formula_for_one_cause():
    frame = FRAME.assign(x=np.arange(60) % 3)
    found = jc.fit(jc.competing(seal="exponential", wear=Own), frame, model="life[wear] ~ x", at={"x": 1})
    alone = jc.fit("weibull", frame.assign(status=1 * (frame.cause == "wear")), model="life ~ x", at={"x": 1})
    assert found.interval("scale[wear].x") == pytest.approx(alone.interval("scale.x"), rel=1e-4)
    assert found.estimate("median[wear]") == pytest.approx(alone.estimate("median"))
    assert "B10 life[without seal][x=1]" in repr(found)


@exhaustive
def test_masked_causes_have_scipys_maximum():
    hidden = np.arange(60) % 3 == 0
    found = jc.fit("competing(weibull)", FRAME.assign(cause=np.where(hidden, "unknown", FRAME.cause)))

    def loglik(x):
        each = laws(np.exp(x))
        hazards = sum(
            (hidden | (name == CAUSE)) * law.pdf(TIME) / law.sf(TIME)
            for name, law in zip(("seal", "wear"), each, strict=True)
        )
        return np.log(hazards[FAILED]).sum() + sum(law.logsf(TIME).sum() for law in each)

    assert found.loglik == pytest.approx(-optimize.minimize(lambda x: -loglik(x), [0, 1, 1, 0]).fun, abs=1e-7)
    assert found.to_dict()["masked"] == (hidden & FAILED).sum()


@pytest.mark.parametrize(
    ("dist", "rows", "status", "says"),
    [
        ("competing(weibull)", "1,1,a\n2,1,a\n3,0,", 2, "only the cause 'a'"),
        ("competing(a=weibull,b=weibull)", "1,1,a\n2,1,c\n3,1,b", 2, "the cause 'c'"),
        ("competing(a=weibull,b=weibull)", "1,1,a\n2,1,a\n3,0,", 3, "no unit failed by the cause 'b'"),
        ("competing(weibull)", "1,1,a\n2,1,a\n3,1,b", 3, "the cause 'b' has too few failures"),
        ("competing(weibull)", "1,1,a\n2,1,#REF!\n3,1,b", 2, "line 3"),
        ("competing(weibull,weibull)", "1,1,a", 2, "cannot read"),
        ("competing(a=weibull,b=normal)", "1,1,a", 2, "all on the real line"),
        ("competing(a=weibull,b=perfect(weibull))", "1,1,a", 2, "goes outermost"),
        ("mixture(weibull,pareto)", "1,1,a", 2, "support"),
        ("mixture(weibull)", "1,1,a", 2, "2 to 5 parts"),
        ("limited(weibul)", "1,1,a", 2, "Did you mean 'weibull'"),
    ],
)
def test_what_cannot_be_fitted_is_named(command, write, dist, rows, status, says):
    ran = command("fit", write(f"time,status,cause\n{rows}\n"), "--dist", dist)
    assert (ran.status, says in ran.err) == (status, True), ran.err


def test_compare_refuses_likelihoods_of_different_data():
    with pytest.raises(jc.InputError, match="cannot be ranked together"):
        jc.compare(FRAME, ["weibull", "competing(weibull)"])


def test_odd_labels_come_back_from_a_familys_name():
    family = jc.competing({'a, "b" (c)=d': "weibull", "é.1": "gamma"})
    assert as_family(family.name) is family


def test_a_scheme_keeps_the_causes_of_the_failures_that_it_sees():
    whole = jc.Sample.from_times([1, 2, 2, 3, 4, 5], cause=list("abbaab"))
    seen = record_of(jc.MultiplyType2(6, [2, 5]).observe(whole))
    rows = zip(seen.lower, seen.upper, seen.count, seen.cause, strict=True)
    assert sorted(rows) == [(0, 2, 1, 1), (2, 2, 1, 2), (2, 4, 1, 1), (2, 4, 1, 2), (4, 4, 1, 1), (4, np.inf, 1, 0)]


@exhaustive
def test_simulated_causes_are_those_of_latent_lifetimes_and_are_masked_as_asked(x64):
    truth = jc.competing(seal=TRUTH.part("seal"), wear=TRUTH.part("wear"), masking=0.25)
    exact = jc.simulate(0, truth, jc.Complete(10), 2000).exact
    latent = np.random.default_rng(1).weibull([0.8, 4.0], (20_000, 2)) * [3.0, 1.5]
    assert_within_errors(np.mean(exact.cause == 0), 0.25, (0.25 * 0.75 / 20_000) ** 0.5)
    for j in range(2):
        assert stats.ks_2samp(exact.time[exact.cause == 2**j], latent.min(1)[latent.argmin(1) == j]).pvalue > 1e-4


@exhaustive
def test_a_study_by_the_shortcut_is_its_samples_fitted_the_general_way(x64):
    scheme = jc.Hybrid1(n=30, r=25, t=1.5)
    rows = jc.study(truth=TRUTH, schemes=scheme, replicates=64, seed=2, estimators=["mle", "lindley"]).rows
    batch = jc.simulate(2, TRUTH, scheme, 64)
    for row in rows[::3]:
        values = jc.fit("competing(weibull)", batch, row["estimator"]).estimate(row["quantity"])
        assert row["mean"] == pytest.approx(np.nanmean(values), rel=1e-6)


@exhaustive
def test_lifetimes_are_differentiable_in_a_causes_parameters(x64):
    median = lambda scale: jc.competing(a=jc.Weibull(2.0, scale), b=jc.Weibull(2.0, 1.0)).median()
    closed = lambda scale: jnp.sqrt(jnp.log(2.0) / (1 + scale**-2))
    np.testing.assert_allclose(jax.grad(median)(1.7), jax.grad(closed)(1.7), rtol=1e-10)


@exhaustive
def test_a_simulated_file_is_fitted_reported_and_calibrated(command, tmp_path):
    dist = "competing(seal=exponential(2),wear=exponential(3),masking=0.2)"
    command("simulate", "--dist", dist, "--scheme", "type2(n=30,r=24)", "--out", tmp_path / "d.csv")
    options = ["--dist", "competing(exponential)", "--interval", "calibrated(399)", "--report", tmp_path / "r.html"]
    found = command("fit", tmp_path / "d.csv", *options, "--json").json
    assert found["masked"] + sum(found["causes"].values()) == 24 > sum(found["causes"].values())
    assert found["estimates"]["scale[seal]"]["lower"] < 2 < found["estimates"]["scale[seal]"]["upper"]
    assert 'aria-label="incidence plot"' in (tmp_path / "r.html").read_text()


def test_a_shared_parameter_has_a_true_value_only_where_the_parts_or_groups_agree():
    def truths(truth, scheme, **estimator):
        study = jc.study(truth=truth, schemes=scheme, estimators=estimator, replicates=16)
        return {row["quantity"]: row["truth"] for row in study.rows}

    causes = "competing(a=weibull(2,1),b=weibull({},3))"
    assert truths(causes.format(2), "complete(40)", share="shape") == {"shape": 2, "scale[a]": 1, "scale[b]": 3}
    assert truths(causes.format(3), "complete(40)", share="shape")["shape"] is None
    tied = {"distribution": "competing(a=weibull,b=weibull)", "shape": 2, "scale[a]": 1, "scale[b]": 3}
    assert truths(tied, "complete(40)", distribution="competing(weibull)")["shape[b]"] == 2
    for shapes, common in (("[2,2]", 2), ("[2,3]", None)):
        assert truths(f"weibull({shapes},1)", "joint-type2([9,9],12)", share="shape")["shape"] == common
