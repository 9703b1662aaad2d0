"""A user's rule across groups, against the built-in schemes that it can imitate."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcens as jc

TRUTH, COUNT = jc.Weibull(shape=np.array([1.0, 2.5]), scale=np.array([1.0, 1.4])), 4000


class Pooled(jc.JointRule):
    sizes: tuple[int, ...]
    r: int

    def stop(self, times, groups):
        return times[self.r - 1]


class Balanced(jc.JointRule):
    sizes: tuple[int, ...]
    removals: tuple[int, ...]

    def withdraw(self, times, groups, i, running):
        return self.removals[i] + (jnp.arange(2) != groups[i])

    def stop(self, times, groups):
        return times[len(self.removals) - 1]


class Foreseeing(jc.JointRule):
    sizes: tuple[int, ...]

    def stop(self, times, groups):
        return times[3] / 2


@pytest.mark.parametrize(
    ("own", "built_in"),
    [
        (Pooled((7, 5), 8), "joint-type2([7,5],8)"),
        (Balanced((9, 9), (2, 0, 1, 2)), "balanced-joint-progressive(9,[2,0,1,2])"),
    ],
)
def test_it_draws_as_the_built_in_scheme_does(own, built_in):
    def figures(tests):
        return np.column_stack([tests.stop, tests.exact.count.sum(-1), (tests.right.time * tests.right.count).sum(-1)])

    one, other = (figures(jc.simulate(seed, TRUTH, x, COUNT)) for seed, x in enumerate((own, built_in)))
    assert (np.abs(one.mean(0) - other.mean(0)) < 4 * np.sqrt((one.var(0) + other.var(0)) / COUNT)).all()


def test_it_cuts_real_data_and_checks_what_it_cut():
    lives = jc.Sample.from_times(np.random.default_rng(1).exponential(size=18), group=["A"] * 9 + ["B"] * 9)
    own, built_in = (x.observe(lives) for x in (Pooled((9, 9), 8), jc.JointType2((9, 9), 8)))
    assert float(jc.loglik(TRUTH, own)) == pytest.approx(float(jc.loglik(TRUTH, built_in)))
    cut = jc.censor(lives, rule := Balanced((9, 9), (2, 0, 1, 2)), seed=3)
    assert (cut.failures, cut.n) == (4, 18)
    assert jc.BalancedJointProgressive(9, (2, 0, 1, 2)).observe(cut).stop == rule.observe(cut).stop


@pytest.mark.slow
def test_it_serves_a_study():
    truth = {"distribution": "exponential", "scale": [1, 2]}
    own, built_in = jc.study(truth=truth, schemes=[Pooled((15, 15), 24), "joint-type2([15,15],24)"]).rows[::2]
    assert abs(own["mse"] - built_in["mse"]) < 4 * np.hypot(own["mse_mcse"], built_in["mse_mcse"])


def test_a_rule_that_looks_ahead_is_refused():
    with pytest.raises(jc.InputError, match="could know"):
        jc.simulate(0, TRUTH, Foreseeing((4, 4)))
