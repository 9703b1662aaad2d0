"""Columns that count each row's failures and survivors, and other contents that a header does not give away."""

import io
import shlex

import numpy as np
import pytest

import jaxcens as jc

ROWS = "1,3,516\n2,7,556\n3,10,697\n4,18,435\n"


def read(text, **options):
    sample = jc.read(io.StringIO(text), **options)
    return int(sample.n), int(sample.failures)


@pytest.mark.parametrize(
    "header",
    [
        "Age,Number of Failures,Number of Censored Units",
        "Months,Units failed,Units not failed",
        "t,failures,still running",
    ],
)
def test_counts_are_known_by_their_words(header):
    assert read(f"{header}\n{ROWS}") == (2242, 38)


@pytest.mark.parametrize("header", ["time,Ausfaelle,Intakt", "time,a b,z", "time,,"])
def test_the_advice_for_unknown_counts_leads_to_the_right_sample(header):
    with pytest.warns(UserWarning, match="--failed") as caught:
        read(f"{header}\n{ROWS}", time=1)
    words = shlex.split(str(caught[0].message).partition("give ")[2].partition(",")[0])
    assert read(f"{header}\n{ROWS}", time=1, failed=words[1], running=words[3]) == (2242, 38)


def test_a_status_beside_other_whole_numbers_stays_a_status():
    assert read("time,failed,Lost sales\n1,1,20\n2,0,0\n3,1,35\n") == (3, 2)


def test_survivors_who_stay_on_test_draw_a_warning():
    with pytest.warns(UserWarning, match="falls by each row's failures"):
        read("time,x,y\n1,3,97\n2,7,90\n3,10,80\n", failed="x", running="y")


@pytest.mark.parametrize(
    ("options", "message"), [({"running": 3}, "--failed"), ({"failed": 2, "status": 3}, "cannot go with --status")]
)
def test_counts_that_cannot_be_used_are_refused(options, message):
    with pytest.raises(jc.InputError, match=message):
        read(f"time,x,y\n{ROWS}", **options)


@pytest.mark.parametrize("name", ["Pump", "Tag"])
def test_a_repeating_label_draws_its_hint_in_any_order(name):
    rng = np.random.default_rng(0)
    rows = [f"P{i},{100 * (k + 1) + i}" for i in range(6) for k in range(3)]
    with pytest.warns(UserWarning, match=f"--system {name}"):
        read("\n".join([f"{name},time", *rng.permutation(rows)]))


@pytest.mark.parametrize("mark", ["-", "\u2013", ""])
def test_last_columns_without_a_number_have_yet_to_come(mark):
    chart = f"Month,Shipped,Feb,Mar,Apr,May\nJan,400,3,9,{mark},{mark}\nFeb,450,{mark},4,{mark},{mark}\n"
    assert jc.read(io.StringIO(chart), layout="warranty").right.time.tolist() == [2, 1]


@pytest.mark.parametrize("header", ["Shipped 2020,Shipped 2021,Shipped 2022", "Year,2020 sales,2021 sales"])
def test_a_chart_with_its_lots_in_columns_is_told_so(header):
    with pytest.raises(jc.InputError, match="lots seem to be in columns"):
        read(f"{header}\n900,1100,1000\n4,0,0\n9,5,0\n", layout="warranty")


@pytest.mark.parametrize(("coldest", "warns"), [(313, True), (150, False)])
def test_kelvin_that_is_given_as_celsius_draws_a_warning(coldest, warns):
    table = {"time": [9, 7, 8, 3, 2, 4], "temp": [coldest] * 3 + [353] * 3}
    fit = jc.fit(jc.Exponential, table, model="life ~ arrhenius(temp,C)", interval="none")
    assert any("write K in place of C" in warning for warning in fit.warnings) == warns
