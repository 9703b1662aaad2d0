"""A user's own family, stopping rule and estimator."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxcens as jc

EXAMPLES = Path(__file__).parents[2] / "examples"
BEARINGS = jc.UnifiedHybrid(n=23, k=14, r=16, t1=90, t2=100).observe(jc.datasets.bearings())


class MyWeibull(jc.Family):
    shape = jc.positive()
    scale = jc.positive()

    def cumulative_hazard(self, t):
        return (t / self.scale) ** self.shape


class ByRate(jc.Family):
    power = jc.bounded(0.1, 10)
    log_rate = jc.real()

    def log_survival(self, t):
        return -jnp.exp(self.log_rate + self.power * jnp.log(t))


@pytest.mark.slow
def test_everything_is_derived_from_the_cumulative_hazard(x64):
    own, known, t = MyWeibull(1.7, 3e8), jc.Weibull(1.7, 3e8), np.geomspace(1e3, 1e9, 40)
    for method, given in (("log_density", t), ("hazard", t), ("quantile", t / 1.001e9)):
        np.testing.assert_allclose(getattr(own, method)(given), getattr(known, method)(given), rtol=1e-11)
    assert float(own.mean()) == pytest.approx(3e8 * special.gamma(1 + 1 / 1.7), rel=1e-9)
    slopes = [
        jax.hessian(lambda shape, kind=kind: kind(shape, 2.0).quantile(0.1))(1.7) for kind in (MyWeibull, jc.Weibull)
    ]
    np.testing.assert_allclose(*slopes, rtol=1e-9)


@pytest.mark.parametrize("family", [MyWeibull, ByRate])
@pytest.mark.slow
def test_a_usable_start_is_found_in_any_time_unit(family):
    for unit in (1e-9, 1.0, 1e9):
        sample = jc.Type2(23, r=16).observe(jc.datasets.bearings().exact.time * unit)
        own, known = jc.fit(family, sample), jc.fit("weibull", sample)
        assert own.loglik == pytest.approx(known.loglik, rel=1e-10)
        assert own.interval("quantile(0.1)") == pytest.approx(known.interval("quantile(0.1)"), rel=1e-6)


@pytest.mark.parametrize("method", ["em", "mps", "lindley", "mle(bias=corrected)"])
@pytest.mark.exhaustive
def test_it_works_with_the_general_estimators(method):
    own, known = (
        jc.fit(family, BEARINGS, method, interval="wald").estimate("shape") for family in (MyWeibull, "weibull")
    )
    assert own == pytest.approx(known, rel=1e-6)


def test_a_study_of_it_equals_the_built_in_one():
    fields = {"schemes": "hybrid1(20,12,0.9,skip=2)", "replicates": 500, "quantities": ["shape", "median"]}
    own, known = (jc.study(truth=kind(2.0, 1.0), **fields).to_pandas() for kind in (MyWeibull, jc.Weibull))
    np.testing.assert_allclose(own[["bias", "mse", "coverage"]], known[["bias", "mse", "coverage"]], rtol=1e-7)


def family_with(**methods):
    return type("Own", (jc.Family,), {"scale": jc.positive(), **methods})


@pytest.mark.parametrize(
    ("methods", "failing"),
    [
        ({"cumulative_hazard": lambda self, t: t / self.scale}, None),
        ({"cumulative_hazard": lambda self, t: 1 + t / self.scale}, "survival starts at 1"),
        ({"log_survival": lambda self, t: t / self.scale}, "survival never rises"),
        (
            {"log_survival": lambda self, t: jnp.log(1 - (1 - jnp.exp(-t / self.scale)) ** 2)},
            "log_survival holds up in the tails",
        ),
        (
            {"cumulative_hazard": lambda self, t: t / self.scale, "hazard": lambda self, t: self.scale},
            "hazard agrees with survival",
        ),
        (
            {"cumulative_hazard": lambda self, t: t / self.scale, "quantile": lambda self, p: -jnp.log(p) * self.scale},
            "quantile agrees with survival",
        ),
        (
            {"cumulative_hazard": lambda self, t: t / self.scale, "mean": lambda self: 1 / self.scale},
            "mean agrees with survival",
        ),
    ],
)
def test_check_family_finds_the_usual_slips(methods, failing):
    check = jc.check_family(family_with(**methods))
    assert check.passed if failing is None else check.findings[failing], check


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import nothing_of_the_kind", "line 1 of own.py: ModuleNotFoundError"),
        ("def broken(:", "SyntaxError"),
        ("import jaxcens as jc\nclass Own(jc.Family):\n a = jc.positive()", "needs a method cumulative_hazard"),
        ("import jaxcens as jc\nclass Own(jc.Weibull): pass", "extends a built-in"),
        ("import jaxcens as jc\nclass Owm(jc.Family): pass", "Did you mean 'Owm'"),
        (
            "import math, jaxcens as jc\nclass Own(jc.Family):\n a = jc.positive()\n"
            " def log_survival(s, t): return -math.exp(t)",
            "Own.log_survival failed at line 4",
        ),
    ],
)
def test_a_family_file_that_fails_names_the_cause(command, write, source, message):
    ran = command("fit", write("time\n1\n2\n"), "--dist", f"{write(source, 'own.py')}:Own")
    assert ran.status == 2
    assert message in ran.err


def test_a_study_file_finds_own_code_beside_it(write):
    write(
        "import jaxcens as jc\ndef total_time(s):\n"
        " return jc.Exponential(sum((r.time * r.count).sum() for r in (s.exact, s.right)) / s.failures)",
        "own.py",
    )
    write((EXAMPLES / "own_rule.py").read_text(), "rule.py")
    study = (
        'replicates = 300\ntruth = "exponential(2)"\nestimators = ["mle", "own.py:total_time"]\n'
        'schemes = "rule.py:QuietSpell(12,4,0.2)"'
    )
    mle, own = jc.study(write(study, "study.toml")).rows
    assert (own["estimator"], own["mse"], own["coverage"]) == ("total_time", pytest.approx(mle["mse"]), None)


def test_an_own_rule_equals_the_built_in_one_and_may_not_look_ahead(x64):
    class Earlier(jc.Rule):
        n: int
        t: float

        def stop(self, times):
            return jnp.minimum(times[5], self.t)

    class Peeks(Earlier):
        def stop(self, times):
            return times[5] / 2

    dist = jc.Weibull(2.0, 1.0)
    own, known = (jc.simulate(1, dist, scheme, 50) for scheme in (Earlier(9, 1.0), jc.Hybrid1(9, 6, 1.0)))
    np.testing.assert_array_equal(jc.loglik(dist, own), jc.loglik(dist, known))
    assert Earlier(9, 1.0).observe([0.2, 0.5]).right.count == 7
    with pytest.raises(jc.InputError, match="does not depend on failures after"):
        jc.simulate(1, dist, Peeks(9, 1.0))
