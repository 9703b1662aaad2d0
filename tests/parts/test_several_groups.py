from math import comb

import numpy as np
import pytest
from scipy import integrate, stats

import jaxcens as jc

RNG = np.random.default_rng(0)
TIMES = {"A": 3 * RNG.weibull(2, 25), "B": RNG.lognormal(0, 0.5, 20), "C": RNG.weibull(1.5, 15)}


def table(*labels):
    return {"time": np.concatenate([TIMES[x] for x in labels]), "group": [x for x in labels for _ in TIMES[x]]}


def test_s_of_k_exponential_components_have_a_closed_form():
    fit = jc.fit("exponential", table("A", "B"), interval="log-wald")
    ratio = TIMES["A"].mean() / TIMES["B"].mean()
    exact = sum(
        comb(4, i) * (-1) ** j * comb(4 - i, j) * ratio / (i + j + ratio) for i in (2, 3, 4) for j in range(5 - i)
    )
    assert fit.estimate("outlives(2,4)[A/B]") == pytest.approx(exact, rel=1e-8)


def test_a_function_of_three_groups_has_the_delta_methods_error():
    def contrast(a, b, c):
        return a.mean() - b.mean() - 2 * c.mean()

    fit = jc.fit("exponential", table("A", "B", "C"), quantities={"d[C/A/B]": contrast}, interval="wald")
    found, terms = fit.to_dict()["estimates"]["d[C/A/B]"], {"C": 1, "A": -1, "B": -2}
    assert found["value"] == pytest.approx(sum(w * TIMES[x].mean() for x, w in terms.items()))
    assert found["se"] ** 2 == pytest.approx(sum((w * TIMES[x].mean()) ** 2 / len(TIMES[x]) for x, w in terms.items()))


def test_lindley_compares_two_groups():
    fit = jc.fit("exponential", table("A", "B"), "lindley", prior="inverse-gamma(2,1)")
    a, b = (
        stats.invgamma(2 + len(x), scale=1 + x.sum()).rvs(10**6, random_state=i)
        for i, x in enumerate([TIMES["A"], TIMES["B"]])
    )
    mle = TIMES["A"].mean() / (TIMES["A"].mean() + TIMES["B"].mean())
    assert abs(fit.estimate("outlives") - np.mean(a / (a + b))) < 0.2 * abs(mle - np.mean(a / (a + b)))


@pytest.mark.slow
def test_a_family_for_each_group_is_each_groups_own_fit(tmp_path):
    fit = jc.fit("by-group(B=lognormal,A=weibull)", table("A", "B"), quantities=["outlives[A/B]", "mean"])
    a, b = jc.fit("weibull", TIMES["A"]), jc.fit("lognormal", TIMES["B"])
    assert fit.loglik == pytest.approx(a.loglik + b.loglik)
    assert fit.interval("shape[A]") == pytest.approx(a.interval("shape"), rel=1e-5)
    assert fit.interval("mean[B]") == pytest.approx(b.interval("mean"), rel=1e-5)
    strength = stats.weibull_min(a.estimate("shape"), scale=a.estimate("scale"))
    stress = stats.lognorm(b.estimate("sigma"), scale=np.exp(b.estimate("mu")))
    assert fit.estimate("outlives[A/B]") == pytest.approx(
        integrate.quad(lambda t: strength.sf(t) * stress.pdf(t), 0, 30)[0]
    )
    assert list(fit.to_dict()["parameters"]) == ["shape[A]", "scale[A]", "mu[B]", "sigma[B]"]
    np.testing.assert_allclose(fit.covariance[:2, :2], a.covariance, rtol=1e-6)
    fit.save(tmp_path / "fit.json")
    assert jc.load(tmp_path / "fit.json").estimate("median[B]") == pytest.approx(b.estimate("median"))
    assert jc.plots.probability(fit).get_title()


@pytest.mark.slow
def test_a_study_gives_each_group_its_own_family_and_scheme():
    result = jc.study(
        truth="by-group(X=exponential(2),Y=lognormal(mu=0,sigma=0.5))",
        schemes="by-group(Y=complete(n=25),X=type2(n=20,r=10))",
        quantities=["scale[X]", "mu[Y]"],
        replicates=4000,
    )
    for row, truth, mse in zip(result.rows, (2, 0), (4 / 10, 0.25 / 25), strict=True):
        assert row["truth"] == truth
        assert abs(row["mse"] - mse) < 4 * row["mse_mcse"]


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("by-group(A=weibull,Z=gamma)", {}, "is for A, Z, and the groups are A, B"),
        ("by-group(A=weibull,B=gamma)", {"model": "life ~ group"}, "Leave group out of the formula"),
        ("weibull", {"quantities": "outlives(3,2)"}, "s in outlives"),
        ("weibull", {"quantities": "outlives[A/A]"}, "pair of groups"),
        ("weibull", {"quantities": [lambda a, b, c: a.mean()]}, "compares 3 groups"),
    ],
)
def test_what_cannot_be_compared_is_refused(family, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(family, table("A", "B"), **options)
