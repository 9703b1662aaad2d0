import jax.numpy as jnp
import numpy as np
import pytest
from oracles import IN_SETS, PROGRESSIVE, assert_within_errors, units_of

import jaxcens as jc
from jaxcens.schemes import as_scheme
from jaxcens.studies.design import design_of
from jaxcens.support import notation

TRUTH = jc.Weibull(1.5, 1.0)


@pytest.mark.parametrize(
    ("text", "removals"),
    [
        ('progressive-type2(removals="5,0*3")', (5, 0, 0, 0)),
        ("progressive-type2(removals='(0*2, 1*2)')", (0, 0, 1, 1)),
        ("progressive-type2(9,[5,0*3])", (5, 0, 0, 0)),
        ("progressive-type2(n=9,m=4,removals=first)", (5, 0, 0, 0)),
        ("progressive-hybrid1(n=9,m=4,removals=last,t=1)", (0, 0, 0, 5)),
        ("progressive-type2(n=9,m=5,removals=middle)", (0, 0, 4, 0, 0)),
        ("progressive-type2(n=6,m=4,removals=even)", (0, 1, 0, 1)),
        ("joint-progressive-type2(sizes=[4,4],m=4,removals=even)", (1, 1, 1, 1)),
    ],
)
def test_removals_as_papers_write_them(text, removals):
    scheme = as_scheme(text)
    assert (scheme.removals, scheme.units_on_test) == (removals, len(removals) + sum(removals))
    assert as_scheme(str(scheme)) == scheme == as_scheme(notation.shortened(str(scheme)))


def test_the_short_form_reads_back():
    rng = np.random.default_rng(0)
    for _ in range(200):
        plan = np.repeat(rng.integers(3, size=5), rng.integers(1, 5, size=5)).tolist()
        assert notation.numbers("removals", notation.short_list(plan)) == plan
    assert notation.short_list([15] + [0] * 14) == "15,0*14"


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("n=30,removals=[15,0*13]", "14 failures and 15 removals add up to 29, not to n=30"),
        ("n=30,removals=first", "need n and m"),
        ("n=3,m=4,removals=first", "m=4 is above n=3"),
        ("n=9,m=3,removals=frist", "Did you mean 'first'"),
        ("m=3,removals=[1,1]", "2 values, and m=3"),
        ("removals='1,0*'", "fourteen zeros"),
        ("removals=[0*99999999999]", "repeats"),
        ("removals=15,0*14", "square brackets"),
        ("n=4", "no value for removals"),
        ("4,[1,1],2", "too many values"),
    ],
)
def test_bad_removals(terms, message):
    with pytest.raises(jc.InputError, match=message):
        as_scheme(f"progressive-type2({terms})")


def test_terms_sweep_together_and_losses_and_priors_sweep():
    schemes = {
        "kind": "progressive-type2",
        "each": [{"n": 6, "m": 3}, {"n": 8, "m": [4, 6]}],
        "removals": ["first", "last"],
    }
    bayes = {
        "method": "lindley",
        "label": "B",
        "loss": ["squared", "linex(1)"],
        "prior": {"shape": ["gamma(1,1)", "centred(0.5)"]},
    }
    truth = {"distribution": "weibull", "each": [{"shape": 1, "scale": 2}, {"shape": 3, "scale": 4}]}
    cells = design_of({"truth": truth, "schemes": schemes, "estimators": [bayes]}).cells
    assert [(cell.scheme.n, cell.scheme.removals[0]) for cell in cells[:6]] == [
        (6, 3),
        (6, 0),
        (8, 4),
        (8, 0),
        (8, 2),
        (8, 0),
    ]
    assert [one.label for one in cells[0].analyses] == [one.label for one in cells[-1].analyses]
    assert len({one.label for one in cells[0].analyses}) == 4
    assert len(cells) == 12
    for cell in cells:
        prior = cell.analyses[-1].procedure.estimator.priors[0]
        assert (prior.a / prior.b, prior.a / prior.b**2) == pytest.approx((float(cell.truth.shape), 0.5))
    with pytest.raises(jc.InputError, match="n is given both"):
        design_of({"truth": TRUTH, "schemes": schemes | {"n": 9}})
    with pytest.raises(jc.InputError, match="only a study knows"):
        jc.fit("weibull", [1, 2, 3], "lindley", prior={"shape": "centred(1)"})


class Adaptive(jc.Rule):
    n: int
    removals: tuple[int, ...]
    t1: float
    t2: float

    def withdraw(self, times, i, running):
        return jnp.where(times[i] <= self.t1, self.removals[i], 0)

    def stop(self, times):
        return jnp.minimum(times[len(self.removals) - 1], self.t2)


OWN, BUILT_IN = (kind(14, "2,0,3,0*4,1", 0.4, 1.0) for kind in (Adaptive, jc.ImprovedAdaptiveProgressive))


def test_an_own_rule_that_withdraws_gives_the_built_in_schemes_tests(x64):
    own, built_in = (jc.simulate(3, TRUTH, scheme, 40) for scheme in (OWN, BUILT_IN))
    np.testing.assert_allclose(jc.loglik(TRUTH, own), jc.loglik(TRUTH, built_in), rtol=1e-12)
    np.testing.assert_allclose(own.stop, built_in.stop, rtol=1e-12)
    for i in range(5):
        failures = built_in[i].exact.time[built_in[i].exact.count > 0]
        np.testing.assert_allclose(units_of(OWN.observe(failures)), units_of(built_in[i]))
    lifetimes = np.random.default_rng(1).weibull(1.5, 14)
    np.testing.assert_array_equal(*(units_of(jc.censor(lifetimes, scheme, 4)) for scheme in (OWN, BUILT_IN)))


@pytest.mark.parametrize(
    ("withdraw", "message"),
    [
        (lambda self, times, i, running: times[i + 1] > 1, "after times"),
        (lambda self, times, i, running: running / 7, "whole number"),
    ],
)
def test_withdrawals_must_be_whole_and_use_only_the_past(withdraw, message):
    kind = type("Odd", (Adaptive,), {"withdraw": withdraw})
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(0, TRUTH, kind(14, "2,0*7", 0.4, 1.0))


def test_binomial_removals_have_their_mean_and_need_their_rows():
    samples = jc.simulate(1, TRUTH, jc.BinomialRemovals(110, 10, 0.3), 2000)
    first = np.asarray(samples.right.count[:, :3])
    assert_within_errors(first.mean(0), 30 * 0.7 ** np.arange(3), first.std(0) / np.sqrt(2000))
    assert_within_errors(first[:, 0].var(), 21, 21 * np.sqrt(2 / 2000))
    with pytest.raises(jc.InputError, match="failures alone"):
        jc.BinomialRemovals(5, 2, 0.3).observe([1, 2])
    with pytest.raises(jc.InputError, match="contradict"):
        jc.BinomialRemovals(5, 3, 0.3).observe([1, 1, 2, 3], [1, 0, 1, 1], [1, 3, 1, 1])


@pytest.mark.parametrize("scheme", [one for one in PROGRESSIVE + IN_SETS if getattr(one, "_withdraws", False)], ids=str)
@pytest.mark.slow
def test_censoring_complete_data_gives_the_schemes_distribution(scheme):
    rng = np.random.default_rng(2)
    drawn = [jc.censor(rng.weibull(1.5, 20), scheme, seed) for seed in range(120)]
    simulated = jc.simulate(0, TRUTH, scheme, 2000)
    for feature in (lambda x: x.stop, lambda x: (x.right.time * x.right.count).sum(-1), lambda x: x.failures):
        expected = np.asarray(feature(simulated), float)
        rounding = np.spacing(np.float32(expected.mean()))  # a fixed stopping time has no other error
        assert_within_errors(
            np.mean(list(map(feature, drawn))), expected.mean(), expected.std() / np.sqrt(113) + rounding
        )


def test_censoring_depends_on_the_seed_alone_and_refuses_incomplete_data():
    data, scheme = np.arange(1.0, 13), "progressive-type2(removals=[6,0*5])"
    first, again, other = (units_of(jc.censor(x, scheme, seed)) for x, seed in ((data, 1), (data[::-1], 1), (data, 2)))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert jc.censor([1, 1, 1, 1], "progressive-type2(removals=[0,2])").failures == 2
    with pytest.raises(jc.InputError, match="complete data set"):
        jc.censor(jc.Sample.from_times(data, data < 5), scheme)
    with pytest.raises(jc.InputError, match="11 units"):
        jc.censor(data[1:], scheme)
