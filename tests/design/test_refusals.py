"""The manual's table of what does not combine is true: each row is refused, for the reason that it gives."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcens as jc

TIMES = np.array([1.0, 2, 3, 5, 8, 9])
CAUSES = {"time": TIMES, "cause": list("ababab"), "lot": [1, 1, 2, 2, 3, 3]}
LEVELS = {"time": TIMES, "x": [1, 1, 1, 2, 2, 2]}
REPAIRS = jc.read({"time": TIMES}, layout="repairs")
LIFE = {
    "distribution": "weibull",
    "shape": 2,
    "model": "life ~ x",
    "coefficients": {"scale.intercept": 1, "scale.x": -1},
}
BY_FACTOR = LIFE | {"model": "life ~ factor(x)", "coefficients": {"scale.intercept": 1, "scale.factor(x)[2]": -1}}


class _Late(jc.Scheme):
    def draw(self, key, dist):
        return jc.Sample.from_times(1 + jax.random.exponential(key, (3,)), entry=jnp.ones(3))


def _search(truth, scheme):
    return jc.plan(truth=truth, at={"x": 1}, search={"scheme": scheme, "ranges": {"x": [1, 2]}})


def _with_traced_labels(x):
    life = jc.Regression("weibull", BY_FACTOR["model"], BY_FACTOR["coefficients"], shape=2)
    return jc.loglik(life, jc.Sample.from_times(TIMES, covariates={"x": x}))


def _of_traced_repairs(sample):
    return jc.loglik(jc.Regression("weibull", "life ~ x", LIFE["coefficients"], shape=2), sample)


REFUSED = {
    "A part whose support has an end": (lambda: jc.fit("limited(pareto)", TIMES), "an end of its own"),
    "Outliers with causes, lots or repairs": (
        lambda: jc.study(
            truth={"distribution": "exponential", "scale": 1, "contamination": {"share": 0.1, "scale": 9}},
            schemes="repairs(2,3)",
        ),
        "contamination replaces",
    ),
    "`entropy` or `outlives` over both parts and lots": (
        lambda: jc.fit("competing(exponential)", CAUSES, model="life[a] ~ (1|lot)", quantities="entropy"),
        "both the parts and the lots",
    ),
    "Tests of fit for repairs": (lambda: jc.goodness_of_fit(jc.fit("exponential", REPAIRS)), "are for lives"),
    "`divergence` with causes": (lambda: jc.fit("competing(exponential)", CAUSES, "divergence(0.3)"), "times alone"),
    "`em` with causes, parts or right truncation": (lambda: jc.fit("limited(weibull)", TIMES, "em"), "fills in"),
    "`quadrature` with three parameters in one group": (
        lambda: jc.fit("exponentiated-weibull", TIMES, "quadrature"),
        "its grid grows",
    ),
    "A scheme for data with late entries": (
        lambda: jc.Complete(6).observe(jc.Sample.from_times(TIMES, entry=TIMES / 2)),
        "from time 0",
    ),
    "Groups or late entries from your own `draw`": (
        lambda: jc.simulate(0, "exponential(1)", _Late()),
        "without groups or late",
    ),
    "Simulating intervals that follow no plan of inspections": (
        lambda: jc.fit("exponential", jc.Sample.from_intervals([1, 1.5, 2.2], [2, 3, 4]), interval="calibrated"),
        "plan of inspections",
    ),
    "A search for stresses under a progressive scheme, or with lots": (
        lambda: _search(LIFE, "progressive-type2(removals=[2,0,0])"),
        "shared among levels",
    ),
    "A search over the levels of a factor": (lambda: _search(BY_FACTOR, "type1(20,3)"), "places numbers"),
    "A changing stress on any parameter but life": (
        lambda: jc.fit("weibull", TIMES, model="shape ~ x", stress="steps(x,levels=[1,2],changes=[4])"),
        "in the formula for life",
    ),
    "A formula for an end of the support": (
        lambda: jc.fit("pareto", LEVELS, model="scale ~ x"),
        "cannot follow a formula",
    ),
    "`replacement` for lives that have an end, or may never end": (
        lambda: jc.fit("pareto", TIMES, quantities="replacement(1,9)"),
        "fill all positive times",
    ),
    "A degradation model with `--stress`, or as a part of `competing`, `mixture` or `limited`": (
        lambda: jc.limited(jc.Wiener),
        "cannot be a part",
    ),
    "Measurements with a method that needs lives, such as `mps` or `em`": (
        lambda: jc.fit(jc.Wiener, jc.Sample.from_readings(TIMES, TIMES**1.1, [1] * 6), "mps", threshold=20),
        "these rows are measurements",
    ),
    "A `[search]`, a prior or acceptance sampling in a plan of measurements": (
        lambda: jc.plan(
            truth="wiener(rate=1,power=1,dispersion=1,threshold=9)",
            search={"scheme": "measured(n=4,every=1,until=3)", "ranges": {"x": [0, 1]}},
        ),
        "schemes",
    ),
    "Fitting a system": (lambda: jc.fit("series(weibull,weibull)", TIMES), "does not tell its parts apart"),
    "Cutting traced lifetimes under a scheme that draws random numbers": (
        lambda: jax.jit(jc.ProgressiveType2(removals=[3, 0, 0]).observe)(TIMES),
        "cannot cut traced",
    ),
    "Traced labels of a factor, lot, group or cause": (
        lambda: jax.jit(_with_traced_labels)(jnp.array(LEVELS["x"])),
        "plain values",
    ),
    "Traced repairs with covariates": (
        lambda: jax.jit(_of_traced_repairs)(jc.read(LEVELS, system="x", covariates=["x"])),
        "plain values",
    ),
}


def test_the_manual_lists_just_these():
    lines = (Path(__file__).parents[2] / "docs" / "combinations.md").read_text(encoding="utf-8").splitlines()
    assert [line.split(" | ")[0][2:] for line in lines if line.startswith("| ")][2:] == list(REFUSED)


@pytest.mark.parametrize("combination", REFUSED)
def test_each_is_refused_with_its_reason(combination):
    attempt, reason = REFUSED[combination]
    with pytest.raises(jc.InputError, match=reason):
        attempt()
