"""A long table is read a column at a time, with the very result, warnings and errors of the careful reader."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxcens as jc
from jaxcens.reading import read, whole_columns

ROWS = 2500
SLIPS = ["", "abc", "-1", "0", "-2.5", "inf", "#N/A", "1,234", "2.000", "120+", "NA", "1e-320", " 7 ", "1.5", "Total"]
SLIPS += ["survived", "F", "2", "# note", '"', '"a\nb"', "1;2", "1e16", "nan", "TRUE", "3,5", "é"]


@pytest.fixture(autouse=True)
def shorter_is_long(monkeypatch):
    monkeypatch.setattr(whole_columns, "LONG", 1000)


def layouts(rng):
    """Each with the options that it needs."""
    time, failed = 100 * rng.weibull(2, ROWS) + 1, rng.random(ROWS) < 0.7
    few, pick = rng.integers(0, 4, ROWS), lambda *labels: rng.choice(labels, ROWS)
    lower = np.where(few == 0, np.nan, time.round(1))
    upper = np.select([few == 1, few == 2], [np.nan, lower], time.round(1) + 5)
    plain = {"time": time, "status": failed * 1}
    return [
        ({"time": time}, {}),
        (plain, {}),
        ({"hours": time.round(), "state": np.where(failed, "F", "S"), "qty": few}, {}),
        ({"time": time.round(2), "censored": ~failed, "count": rng.integers(0, 90, ROWS)}, {}),
        (plain | {"group": rng.integers(1, 40, ROWS), "entry": (time * few / 4).round(2)}, {}),
        (plain | {"cause": np.where(failed, pick("seal", "wear", "?", "seal|wear"), "")}, {}),
        (plain | {"serial": [f"SN-{i}" for i in range(ROWS)], "site": pick("Köln", "Lyon")}, {}),
        (
            plain | {"x": rng.normal(size=ROWS), "temp": pick(60, 80), "lot": pick("a", "b")},
            {"covariates": ("x", "temp", "lot")},
        ),
        (plain | {"weight": rng.random(ROWS), "right_truncation": np.where(few, time + few, np.nan)}, {}),
        ({"lower": lower, "upper": upper, "count": few + 1}, {}),
        ({"life": time.round(3), "code": few}, {"status": "code", "failed_value": [1, 3]}),
    ]


def outcome(source, options):
    options = options | {"covariates": dict.fromkeys(options.get("covariates", ()))}
    try:
        record, summary, doubts, *_ = read.reading(
            io.StringIO(source) if isinstance(source, str) else source, **options
        )
    except jc.InputError as error:
        return str(error)
    covariates = record.covariates and (record.covariates.values, record.covariates.labels)
    return vars(record) | {"covariates": covariates, "summary": summary, "doubts": doubts}


def was_quick(source, options, monkeypatch):
    """Also checks that it makes no difference."""
    quickly, answers = read._quickly, []
    with monkeypatch.context() as patch:
        patch.setattr(read, "_quickly", lambda *args: answers.append(quickly(*args)) or answers[0])
        found = outcome(source, options)
        if answers[0]:
            patch.setattr(read, "_quickly", lambda *_: None)
            np.testing.assert_equal(found, outcome(source, options))
    return bool(answers[0])


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"quoting": 2}, None], ids=str)
def test_plain_tables_take_the_quick_way_to_the_same_result(style, monkeypatch):
    for columns, options in layouts(np.random.default_rng(0)):
        frame = pd.DataFrame(columns)
        source = frame if style is None else "Test of 3 May\n" + frame.to_csv(index=False, **style)
        assert was_quick(source, options, monkeypatch) or (style is None and "serial" in columns), list(columns)


@pytest.mark.parametrize("seed", [0, *(pytest.param(i, marks=pytest.mark.exhaustive) for i in range(1, 4))])
@pytest.mark.slow
def test_a_slip_anywhere_has_the_same_outcome_both_ways(seed, monkeypatch):
    rng, quick = np.random.default_rng(seed), []
    for columns, options in layouts(rng) * 12:
        delimiter = rng.choice([",", ",", ";", "\t"])
        lines = [line.split(delimiter) for line in pd.DataFrame(columns).to_csv(index=False, sep=delimiter).split("\n")]
        for _ in range(rng.integers(1, 3)):
            row = lines[rng.choice([rng.integers(500, ROWS), ROWS], p=[0.8, 0.2])]
            place, width = rng.integers(len(row)), rng.choice([0, 1, 2], p=[0.05, 0.9, 0.05])
            row[place : place + width] = [rng.choice(SLIPS)]
        quick.append(was_quick("\n".join(map(delimiter.join, lines)), options, monkeypatch))
    assert 0.1 < np.mean(quick) < 0.9


def test_an_error_far_down_names_its_line_or_row():
    frame = pd.DataFrame({"time": np.arange(1.0, ROWS + 1), "x": np.linspace(0, 1, ROWS)})
    frame.loc[ROWS - 50, "x"] = np.nan
    with pytest.raises(jc.InputError, match=f"row {ROWS - 49}: x is missing"):
        jc.read(frame, covariates="x")
    frame.loc[1500, "time"] = -3
    with pytest.raises(jc.InputError, match="line 1502: time -3 is negative"):
        jc.fit("weibull", io.StringIO(frame.to_csv(index=False)))


def test_a_column_that_numbers_the_rows_is_not_taken_for_counts():
    frame = pd.DataFrame({"n": np.arange(1, ROWS + 1), "time": np.linspace(1, 2, ROWS)})
    with pytest.raises(jc.InputError, match="may count units or number the rows"):
        jc.read(io.StringIO(frame.to_csv(index=False)))


def test_whole_numbers_that_may_be_thousands_are_still_queried():
    with pytest.raises(jc.InputError, match="--decimal"):
        jc.read(io.StringIO("time;status\n" + "12;1\n" * 1500 + "2.000;1\n" + "13;0\n" * 500))
