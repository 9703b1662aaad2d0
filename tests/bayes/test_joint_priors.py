"""Joint priors, against posteriors that are known in closed form or equal those of independent priors."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxcens as jc

TIMES = np.array([0.3, 0.5, 0.9, 1.4, 2.0, 2.2, 3.1, 4.0] * 4)
CAUSES = {"time": TIMES, "cause": list("aabacaab") * 4}
TWO = {"time": TIMES, "cause": list("aabaaaab") * 4}
GROUPS = {"time": TIMES, "group": list("XXYXYYXY") * 4}


@pytest.mark.parametrize(
    ("method", "error"), [("quadrature", 1e-4), ("tierney-kadane", 3e-3), ("lindley", 2e-2), ("importance", 1e-2)]
)
def test_the_beta_gamma_is_conjugate_for_two_constant_causes(method, error, tmp_path):
    prior = {"rate[a],rate[b]": "beta-gamma(2,3,6,2)"}
    jc.fit("competing(exponential)", TWO, method, prior=prior).save(tmp_path / "fit.json")
    fit = jc.load(tmp_path / "fit.json")
    assert fit.to_dict()["prior"] == prior
    assert fit.estimate("rate[b]") == pytest.approx((2 + 32) / (3 + TIMES.sum()) * (2 + 8) / (8 + 32), error)


def test_the_dirichlet_gamma_is_for_more_causes():
    fit = jc.fit(
        "competing(exponential)", CAUSES, "importance", prior={"rate[c],rate[a],rate[b]": "dirichlet-gamma(2,3,9,1,1)"}
    )
    assert fit.estimate("rate[c]") == pytest.approx(34 / (3 + TIMES.sum()) * (9 + 4) / (11 + 32), 0.01)


def test_it_may_span_two_groups():
    fit = jc.fit("exponential", GROUPS, "quadrature", prior={"rate[X],rate[Y]": "beta-gamma(2,3,6,2)"})
    first = TIMES[np.array(GROUPS["group"]) == "X"].sum()

    def moment(k):
        """The sum of the rates is integrated out, which leaves an integral over the first one's share."""
        rate = np.poly1d([2 * first - TIMES.sum(), 3 + TIMES.sum() - first])
        return integrate.quad(
            lambda p: p**21 * (1 - p) ** 17 * (34 * p / rate(p)) ** k * (30 / rate(p)) ** 34, 0, 1, epsabs=0
        )[0]

    assert fit.estimate("rate[X]") == pytest.approx(moment(1) / moment(0), 1e-4)


def test_a_study_takes_its_numbers_as_data():
    joint = [{"rate[X],rate[Y]": f"beta-gamma({a + 2},3,{a},2)"} for a in (1, 6)]
    apart = [{"rate[X]": f"gamma({a},3)", "rate[Y]": "gamma(2,3)"} for a in (1, 6)]
    common = {
        "truth": {"distribution": "exponential", "scale": [1, 2]},
        "schemes": "by-group(X=type2(8,5),Y=type2(8,5))",
        "quantities": "rate[X]",
        "replicates": 32,
    }
    found, expected = (
        jc.study(estimators=[{"method": "quadrature", "prior": x}], **common).rows for x in (joint, apart)
    )
    np.testing.assert_allclose([x["mse"] for x in found], [x["mse"] for x in expected], 1e-3)


@pytest.mark.parametrize("method", ["quadrature", "lindley"])
def test_ones_own_log_density_is_of_the_parameters_themselves(method):
    def two_gammas(values):
        return 2 * jnp.log(values["shape"]) - values["shape"] + 4 * jnp.log(values["scale"]) - 3 * values["scale"]

    own, named = (
        jc.fit("weibull", TIMES, method, prior=x) for x in (two_gammas, {"shape": "gamma(3,1)", "scale": "gamma(5,3)"})
    )
    assert own.estimate("scale") == pytest.approx(named.estimate("scale"), 1e-5)


def test_ones_own_prior_takes_a_formulas_coefficients():
    data, options = {"time": TIMES, "x": [0, 1] * 16}, {"model": "life ~ x", "method": "quadrature"}
    own = jc.fit("exponential", data, prior=lambda values: -2 * (values["scale.x"] - 1) ** 2, **options)
    assert own.estimate("scale.x") == pytest.approx(
        jc.fit("exponential", data, prior={"scale.x": "normal(1,0.5)"}, **options).estimate("scale.x"), 1e-5
    )


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"rate[a],rate[b]": "beta-gamma(2,3,6)"}, r"write beta-gamma\(a0,b0,a1,a2\)"),
        ({"rate[a],rate[b]": "gamma(2,3)"}, "dirichlet-gamma"),
        ({"rate[a],rate[b]": "beta-gamma(2,3,6,2)", "rate[a]": "gamma(1,1)"}, "a joint prior and one of its own"),
        (lambda values: values["shape"], r"a dict with scale\[a\], scale\[b\]"),
        (lambda values: jnp.ones(2), "must return one number"),
    ],
)
def test_a_wrong_joint_prior_is_shown_the_right_form(prior, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit("competing(exponential)", TWO, "quadrature", prior=prior)
