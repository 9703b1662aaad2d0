"""Readouts, life tables and one-shot tests; and columns that are judged by their contents."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcens as jc
from jaxcens.data.sample import record_of

INF = np.inf
READOUT = "Time,units,fail\n100,30,0\n200,30,1\n400,27,1\n600,26,1\n800,25,0\n"


def rows(text, **options):
    record = record_of(jc.read(io.StringIO(text), **options))
    return sorted(zip(record.lower, record.upper, record.count, strict=True))


def doubts(source, **options):
    with warnings.catch_warnings(record=True, action="always") as seen:
        jc.read(io.StringIO(source) if isinstance(source, str) else source, **options)
    return " ".join(str(x.message) for x in seen)


def test_a_readout_withdraws_at_the_earlier_time_and_leaves_the_rest_running():
    expected = [(100, 200, 1), (200, 400, 1), (200, INF, 2), (400, 600, 1), (800, INF, 25)]
    assert rows(READOUT, layout="readout") == expected
    header, *lines = READOUT.splitlines()
    assert rows("\n".join([header, *lines[::-1]]), layout="readout") == expected
    assert rows(READOUT.replace("Time,units,fail", "a,b,c"), layout="readout", time=1, count=2, status=3) == expected


@pytest.mark.parametrize(
    "censored", [",censored\n5,10,2,1\n9,7,1,", "\n5,10,2\n9,7,1", ",survivors\n5,10,2,8\n9,7,1,6"]
)
def test_a_life_table_has_exact_failures(censored):
    expected = [(5, 5, 2), (5, INF, 1), (9, 9, 1), (9, INF, 6)]
    assert rows("time,at risk,failed" + censored, layout="life-table") == expected


@pytest.mark.parametrize("table", ["tested,failed\n5,10,2\n9,4,4", "passed,failed\n5,8,2\n9,0,4"])
def test_a_one_shot_test_counts_those_tested_or_those_that_survived(table):
    assert rows("time," + table, layout="one-shot") == [(0, 5, 2), (0, 9, 4), (5, INF, 8)]


def test_each_group_or_level_is_a_test_of_its_own():
    text = "temp,hours,on test,rejects\n80,10,9,1\n80,20,8,2\n120,10,7,3\n120,20,4,2\n"
    by_group, by_level = (jc.read(io.StringIO(text), layout="readout", **{x: "temp"}) for x in ("group", "covariates"))
    assert [(x.n, x.failures) for x in (by_group, by_level)] == [(16, 8)] * 2
    with pytest.raises(jc.InputError, match=r"line 4: the time 10 is there twice.*--group"):
        rows(text, layout="readout")


@pytest.mark.parametrize(
    ("text", "layout", "message"),
    [
        ("time,units,failed\n1,5,1\n2,5,1", "readout", "line 3: 'units' has 5 units, more than were left"),
        ("time,units,failed\n1,5,6", "life-table", "line 2: more units leave"),
        ("time,units,failed\n1,5,6", "one-shot", "line 2: more units failed"),
        ("time,units,failed,passed\n1,5,1,3", "one-shot", "do not add up"),
        ("time,units,failed\n1,5,0.5", "readout", "line 2: failed must be a whole number"),
        ("time,x,failed\n1,5,1", "readout", "Name it with --count"),
        ("time,units,failed\n1,5,1", "readuot", "Did you mean 'readout'"),
        ("time,at risk,failed\n1,5,1\n2,4,1", None, "--layout life-table if"),
        ("time,n,failed\n1,5,2\n2,9,3", None, "--layout one-shot if"),
    ],
)
def test_what_does_not_add_up_is_named(text, layout, message):
    with pytest.raises(jc.InputError, match=message):
        rows(text, layout=layout)


def test_a_table_that_only_looks_like_a_readout_is_read_with_a_warning():
    assert "--layout readout" in doubts(READOUT)
    assert "--layout" in doubts("time,Bestand,Ausfall\n1,30,2\n2,28,3\n3,25,4\n4,20,1\n5,19,3")
    assert not doubts(READOUT, count="units")
    assert not doubts("time,at risk,failed,censored\n1,9,2,0\n2,7,1,0\n3,6,2,1\n4,3,1,2")


def frame(seed, size=40, **makers):
    rng = np.random.default_rng(seed)
    time = np.round(100 * rng.weibull(2, size) + 1, 1)
    columns = {name: make(rng, time) for name, make in makers.items()}
    return pd.DataFrame({"time": time, "status": (rng.random(size) < 0.7) * 1, **columns})


@pytest.mark.parametrize("size", [40, 6000])
@pytest.mark.parametrize(
    ("make", "flag"),
    [
        (lambda rng, t: np.floor(t * rng.random(len(t))), "--entry x"),
        (lambda rng, t: np.floor(t * rng.random(len(t))) * (rng.random(len(t)) < 0.5), "--entry x"),
        (lambda rng, t: rng.geometric(0.7, len(t)), "--count x"),
    ],
)
def test_counts_and_entry_ages_are_known_by_their_contents(make, flag, size):
    assert all(flag in doubts(frame(seed, size, x=make)) for seed in range(5))


@pytest.mark.parametrize(
    "make",
    [
        lambda rng, t: rng.choice([20, 40, 60], len(t)),
        lambda rng, t: np.repeat([1, 2, 3, 4], len(t) // 4),
        lambda rng, t: np.arange(len(t)) + 1,
        lambda rng, t: np.argsort(np.argsort(t)) + 1,
        lambda rng, t: t / 24,
        lambda rng, t: rng.normal(5, 1, len(t)).round(2),
        lambda rng, t: rng.integers(18, 80, len(t)),
        lambda rng, t: rng.choice(list("ABCDEFGH"), len(t)),
    ],
)
def test_stresses_lots_and_row_numbers_draw_no_warning(make):
    assert not any(doubts(frame(seed, x=make)) for seed in range(20))


def test_a_label_that_repeats_with_rising_times_is_named():
    ends = "x,time,status\n" + "".join(f"{k},{k},1\n{k},{k + 9},1\n{k},50,0\n" for k in (3, 5, 8))
    assert "each label in 'x' repeats" in doubts(ends)
    assert "each label in 'Truck' repeats" in doubts("Truck,time\nA,1\nA,5\nA,9\nB,2\nB,7")
    assert not doubts("volts,time\n" + "".join(f"{v},{t}\n" for v in (26, 30) for t in range(1, 9)))


def test_a_formula_may_use_the_entry_age_which_still_truncates():
    table = frame(0, entry=lambda rng, t: np.floor(t * rng.random(len(t))))
    sample = jc.read(table, covariates="entry")
    record = record_of(sample)
    np.testing.assert_array_equal(record.entry, record.covariates.column("entry"))
    assert record.entry.sum() == table.entry.sum()
    assert "covariate alone" in doubts(table.rename(columns={"entry": "age_in"}), covariates="age_in")


@pytest.mark.parametrize("repeats", [1, 1000])
def test_versions_that_are_equal_as_numbers_stay_apart(repeats):
    text = "time,fw\n" + "".join(f"{t},1.{t % 3 and 10 ** (t % 3 - 1)}\n" for t in range(1, 7)) * repeats
    with pytest.warns(UserWarning, match="'1.1' and '1.10' differ only"):
        fit = jc.fit("exponential", io.StringIO(text), model="life ~ factor(fw)", interval="none")
    assert [fit.estimate(f"mean[fw={x}]") for x in ("1.1", "1.10")] == pytest.approx([2.5, 3.5])


def test_numbered_columns_may_have_unknown_names():
    assert rows("Zeit;Art;Menge\nh;-;-\n5;F;2\n9;S;3", time=1, status=2, count=3) == [(5, 5, 2), (9, INF, 3)]


def test_surpyvals_codes_keep_their_left_censored_rows():
    assert rows("x,c\n1,0\n2,1\n3,-1", time="x", failed_value=0) == [(0, 3, 1), (1, 1, 1), (2, INF, 1)]


@pytest.mark.parametrize(
    ("start", "end", "hours"),
    [
        ("31-Dec-29", "2030-01-01", 24),
        ("31-Dec-30", "1931-01-01", 24),
        ("2024-01-01 10:00 GMT", "2024-01-01 3:00:00 PM GMT+2", 3),
        ("2024-01-01 10:00 UTC", "2024-01-01T12:00:00-01:00", 3),
    ],
)
def test_years_turn_as_in_excel_and_gmt_is_a_zone(start, end, hours):
    assert rows(f"installed,failed on\n{start},{end}", unit="hours") == [(hours, hours, 1)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("installed,failed on\n2024-01-01 10:00 CST,2024-02-01", "line 2.*the time zone CST"),
        ("time\n12:00:00\n1900-01-01 12:00:00", r"line 3.*format \[h\]:mm:ss"),
    ],
)
def test_a_named_zone_and_a_duration_stored_as_a_date_are_explained(text, message):
    with pytest.raises(jc.InputError, match=message):
        rows(text)


@pytest.mark.parametrize("label", ["=A1", "'=A1", "-5", "'plain", "@x"])
def test_a_written_label_stays_text_and_is_read_back(label, command, write):
    table = pd.DataFrame({"time": [1, 2, 3, 4], "cause": [label, "b", label, "b"]})
    source = write(table.to_csv(index=False).replace("'=", "''="))
    written = command("censor", source, "--scheme", "type2(n=4,r=3)").out
    assert not any(cell.startswith(tuple("=+-@")) for line in written.splitlines() for cell in line.split(","))
    assert set(jc.read(io.StringIO(written)).causes) == {label, "b"}
