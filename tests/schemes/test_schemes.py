import jax
import numpy as np
import pytest
from oracles import CUTTING, IN_SETS, PROGRESSIVE, SCHEMES, groups_of, plain_sample, run_test, units_of

import jaxcens as jc
from jaxcens.data.sample import record_of, sample_of
from jaxcens.schemes import as_scheme


def labels(scheme, group):
    return np.asarray(group, int) + 1 if hasattr(scheme, "sizes") else None


@pytest.mark.parametrize("scheme", [*CUTTING, jc.Type1(20, t=0.2, skip=4)], ids=str)
def test_all_three_forms_of_data_give_the_plain_experiment(scheme, x64):
    rng = np.random.default_rng(4)
    traced = jax.jit(scheme.observe)
    cases = set()
    for _ in range(60):
        lifetimes = rng.weibull(1.5, 20) * rng.uniform(0.8, 1.8)
        units, stop = run_test(scheme, lifetimes)
        plain = plain_sample(scheme, lifetimes)
        seen = units[units[:, 0] == units[:, 1]]
        forms = [
            scheme.observe(lifetimes, group=labels(scheme, groups_of(scheme))),
            traced(lifetimes),
            scheme.observe(plain),
        ]
        if len(seen):
            forms.append(scheme.observe(seen[:, 0], group=labels(scheme, seen[:, 2])))
        for sample in forms:
            np.testing.assert_array_equal(units_of(sample), units_of(plain))
            assert (sample.stop, sample.stopped_by, sample.scheme) == (stop, forms[0].stopped_by, scheme)
        term = getattr(scheme, forms[0].stopped_by)
        assert stop == (term if isinstance(term, float) else np.sort(lifetimes)[np.max(term) - 1])
        cases.add(forms[0].stopped_by)
    assert cases == set(scheme.stopping_cases)


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_a_scheme_reads_back_from_its_text(scheme):
    assert as_scheme(str(scheme)) == scheme


@pytest.mark.parametrize(
    ("scheme", "failures", "stopped_by"),
    [
        (jc.Type2(6, r=3), 3, "r"),
        (jc.Hybrid1(6, r=3, t=2), 3, "r"),
        (jc.Hybrid2(6, r=3, t=1), 3, "r"),
        (jc.Hybrid2(6, r=3, t=2), 5, "t"),
        (jc.GeneralizedHybrid1(6, k=2, r=4, t=1.5), 2, "k"),
        (jc.MultiplyType2(6, ranks=[2, 4]), 4, "ranks"),
        (jc.JointType2([6], r=3), 3, "r"),
    ],
    ids=str,
)
def test_ties_add_no_failure(scheme, failures, stopped_by, x64):
    times = np.array([2.0, 1.0, 2.0, 2.0, 9.0, 2.0])
    for sample in (scheme.observe(times, group=labels(scheme, [0] * 6)), jax.jit(scheme.observe)(times)):
        assert (sample.failures, sample.n, sample.stopped_by) == (failures, 6, stopped_by)
        assert np.isfinite(jc.loglik(jc.Weibull(1.0, 2.0), sample))


def test_the_first_failures_of_a_longer_test_are_cut_at_a_rank_with_a_warning():
    with pytest.warns(UserWarning, match="last 2 failures given"):
        assert jc.Hybrid1(10, r=4, t=50).observe([4, 9, 11, 18, 27, 38]).stop == 18


def test_a_billion_units_are_observed_by_their_counts():
    sample = jc.Type2(n=10**9, r=5).observe([1, 2, 3, 3], failed=[1, 1, 1, 0], count=[1, 2, 2, 10**9 - 5])
    assert jc.fit("exponential", sample).estimate("scale") == pytest.approx((11 + 3 * (10**9 - 5)) / 5)


def test_groups_follow_their_labels_in_numeric_order():
    sample = jc.JointType2([1, 2], r=2).observe([5.0, 1.0, 2.0], group=[10, 9, 10])
    assert sample.groups == ("9", "10")
    np.testing.assert_array_equal(units_of(sample), [[1, 1, 0], [2, 2, 1], [2, np.inf, 1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("unified-hybrid(n=9,k=5,r=4,t1=1,t2=2)", "k=5 is above r=4"),
        ("generalized-hybrid2(n=9,r=4,t1=3,t2=2)", "t1=3 is above t2=2"),
        ("type2(n=9,r=10)", "r=10 is above n=9"),
        ("type2(n=9,r=2.5)", "r must be a whole number"),
        ("type2(n=9,r=3,skip=3)", "skip < r"),
        ("type1(n=9,t=0)", "t must be above 0"),
        ("type1(n=9)", "no value for t"),
        ("type1(n=9,tt=1)", "Did you mean 't'"),
        ("hybird1(9,4,1)", "Did you mean 'hybrid1'"),
        ("multiply-type2(n=9,ranks=[3,2])", "2 follows 3"),
        ("multiply-type2(n=9,ranks=[3,12])", "above n=9"),
        ("multiply-type2(n=9,ranks=3)", "must be a list"),
        ("progressive-type2(n=9,removals=[1,1])", "add up to 4, not to n=9"),
        ("joint-progressive-type2(sizes=[3,3],removals=[1,1])", "not to the sum of sizes=6"),
        ("generalized-progressive-hybrid(n=4,k=3,removals=[1,1],t=1)", "k=3 is above"),
        ("progressive-type1-interval(n=9,times=[2,1])", "times must rise"),
        ("progressive-type1-interval(n=9,times=[1,2,3],shares=[2,0])", "from 0 to 1"),
        ("random-censoring(n=9,censor=exponental(1))", "Did you mean 'exponential'"),
        ("joint-type2(sizes=[3,3],r=7)", "r=7 is above the 6 units"),
    ],
)
def test_impossible_schemes(text, message):
    with pytest.raises(jc.InputError, match=message):
        as_scheme(text)


@pytest.mark.parametrize(
    ("scheme", "data", "message"),
    [
        (jc.Type2(3, 2), {"times": [1, 2, 3, 4]}, "4 units, not 3"),
        (jc.Type2(5, 3), {"times": [1, 2]}, "runs until failure 3"),
        (jc.Type2(4, 2), {"times": [3, 1, 2, 3], "failed": [1, 1, 1, 0]}, "row 1: the failure at 3 comes after"),
        (jc.Type1(5, 2), {"times": [1, 3]}, "row 2: the failure at 3 comes after"),
        (jc.Type1(3, 5), {"times": [1, 5, 4], "failed": [1, 0, 0]}, "1 units are still running at 5"),
        (jc.Type1(3, 5), {"times": [1, 4], "failed": [1, 0], "count": [1, 2]}, "row 2: a unit is still running at 4"),
        (jc.Type1(9, 5), {"times": [1, 5], "failed": [1, 0]}, "2 units, not 9"),
        (jc.Type2(5, 5, skip=2), {"times": [1, 2, 3, 4]}, "at most 3 can be seen"),
        (jc.Type2(2, 1), {"times": [1, 2], "group": ["a", "b"]}, "Use joint-type2"),
        (jc.ProgressiveType2(4, [1, 1]), {"times": [1, 2, 3, 4]}, "cannot cut a full set"),
        (jc.ProgressiveType2(4, [1, 1]), {"times": [1, 2, 2], "failed": [1, 1, 0], "count": [1, 1, 2]}, "implies 1"),
        (jc.JointProgressiveType2([2, 2], [1, 1]), {"times": [1, 2], "group": [1, 2]}, "give them too"),
        (jc.MultiplyType2(5, [1, 3]), {"times": [1, 2, 3]}, "one for each of the 2 ranks"),
        (jc.JointType2([2, 2], 2), {"times": [1, 2]}, "no group column"),
        (jc.JointType2([1, 3], 2), {"times": [1, 2], "group": ["b", "b"]}, "the groups 'b'"),
        (jc.JointType2([1, 3], 3), {"times": [1, 2, 3], "group": list("aab")}, "group 'a' holds 2 units, not 1"),
    ],
)
def test_data_that_contradict_the_scheme(scheme, data, message):
    with pytest.raises(jc.InputError, match=f"contradict.*{message}"):
        scheme.observe(**data)


@pytest.mark.parametrize("scheme", PROGRESSIVE + IN_SETS, ids=str)
def test_a_plain_progressive_experiment_is_accepted_whole_or_by_its_failures(scheme):
    rng, cases = np.random.default_rng(5), set()
    for _ in range(100):
        lifetimes = rng.weibull(1.5, 20) * rng.uniform(0.5, 1.8)
        plain = plain_sample(scheme, lifetimes, rng)
        forms, record = [scheme.observe(plain)], record_of(plain)
        if not isinstance(scheme, jc.RandomCensoring | jc.JointProgressiveType2 | jc.BinomialRemovals):
            forms.append(scheme.observe(sample_of(record.take(~record.is_running))))
        for sample in forms:
            np.testing.assert_array_equal(units_of(sample), units_of(plain))
        cases.add(sample.stopped_by)
    assert cases == set(scheme.observe(plain).cases)
