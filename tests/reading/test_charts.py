"""One warranty chart, in the many ways that people keep it."""

import io

import numpy as np
import pytest

import jaxcens as jc
from jaxcens.data.sample import record_of

INF = np.inf
EXPECTED = [(0, 1, 10), (1, 2, 14), (1, INF, 497), (2, 3, 9), (2, INF, 438), (3, INF, 382)]
BODY = ("400,3,6,9", "450,,4,8", "500,,,3")


def chart(header="Month,Shipped,Feb,Mar,Apr", labels=("Jan", "Feb", "Mar"), body=BODY, order=1, more=""):
    lines = [f"{label},{cells}" if label is not None else cells for label, cells in zip(labels, body, strict=True)]
    return "\n".join([header, *lines[::order], more])


def rows(text, **options):
    record, totals = record_of(jc.read(io.StringIO(text), layout="warranty", **options)), {}
    for lower, upper, count in zip(record.lower, record.upper, record.count, strict=True):
        totals[lower, upper] = totals.get((lower, upper), 0) + count
    return sorted((*limits, count) for limits, count in totals.items() if count and limits != (0, INF))


BY_AGE = ("400,3,6,9", "450,4,8,", "500,3,,")
FORMS = {
    "plain": chart(),
    "newest first": chart(order=-1),
    "newest first, over a year's end": chart("M,Shipped,Dec,Jan,Feb", ("Nov", "Dec", "Jan"), order=-1),
    "newest first, by name": chart("Lot,Shipped,P,Q,R", "ABC", order=-1),
    "newest period first": chart("M,Shipped,Apr,Mar,Feb", body=("400,9,6,3", "450,8,4,", "500,3,,")),
    "years": chart("Year,Sold,Returned 2019,Returned 2020,Returned 2021", (2018, 2019, 2020)),
    "bare years": chart("Year,Sold,2019,2020,2021", (2018, 2019, 2020), order=-1),
    "years as a frame writes them": chart("Year,Sold,2019.0,2020.0,2021.0", (2018.0, 2019.0, 2020.0)),
    "remarks": chart("M,Shipped,Feb,Mar,Apr,Notes", body=("400,3,6,9,recall", "450,,4,8,", "500,,,3,")),
    "quarters": chart("Q,Sold,2023-Q4,2024-Q1,2024-Q2", ("Q3 2023", "Q4 2023", "Q1 2024")),
    "quarters by month": chart("Q,Sold,2024-04,2024-07,2024-10", ("2024-01", "2024-04", "2024-07")),
    "weeks": chart("W,Sold,2024-01-08,2024-01-15,2024-01-22", ("2024-01-01", "2024-01-08", "2024-01-15"), order=-1),
    "dashes": chart(body=("400,3,6,9", "450,-,4,8", "500,\u2013,-,3"), more="Apr,-,-,-,-"),
    "zeros": chart(body=("400,3,6,9", "450,0,4,8", "500,0,0,3")),
    "no labels": chart("Ship,Month1,Month2,Month3", [None] * 3),
    "no labels, months": chart("Units,Feb,Mar,Apr", [None] * 3, order=-1),
    "no labels, by age": chart("Shipped,1,2,3", [None] * 3, BY_AGE),
    "numbered periods": chart("Lot,Shipped,1,2,3", "ABC"),
    "by age": chart("Month,Shipped,1,2,3", body=BY_AGE),
    "by age, newest first": chart("Month,Shipped,MIS 1,MIS 2,MIS 3", body=BY_AGE, order=-1),
    "by age, with zeros": chart("Month,Shipped,1,2,3", body=("400,3,6,9", "450,4,8,0", "500,3,0,0")),
    "totals last": chart("M,Shipped,Feb,Mar,Apr,Returned", body=("400,3,6,9,18", "450,,4,8,12", "500,,,3,3")),
    "totals first": chart("M,Shipped,Total,Feb,Mar,Apr", body=("400,18,3,6,9", "450,12,,4,8", "500,3,,,3")),
    "a row of totals": chart(more="Total,1350,3,10,20"),
    "an unnamed row of totals": chart(more=",1350,3,10,20"),
    "periods to come": chart("Month,Shipped,Feb,Mar,Apr,May,Jun"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_lives(form):
    assert rows(FORMS[form]) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (chart("M,Shipped,2024-02,2024-03,2024-06", ("2024-01", "2024-02", "2024-03")), "no column for 2024-04"),
        (chart("M,Shipped,Feb,Mar,May"), "no column for Apr"),
        ("Month,Jan,Feb,Mar\nShipped,400,450,500\nFeb,3,,\nMar,6,4,\nApr,9,8,3", "a row for each lot"),
        ("Lot,1,2,3\nP1,3,,\nP2,6,4,\nUnits sold,400,450,500", "a row for each lot"),
        (chart("Lot,Shipped,1,2,3", "ABC", ("400,3,6,9", "450,4,8,0", "500,3,0,0")), "a 0 could mean"),
    ],
)
def test_what_cannot_be_read_is_named(text, message):
    with pytest.raises(jc.InputError, match=message):
        rows(text)


def test_a_lot_is_watched_no_longer_than_its_warranty():
    stopped = chart(body=("400,3,6,0", "450,,4,8", "500,,,3"))
    assert rows(stopped, warranty=2) == [(0, 1, 10), (1, 2, 14), (1, INF, 497), (2, INF, 829)]
    assert (1, 1.5, 14) in rows(stopped, warranty=1.5)
    with pytest.warns(UserWarning, match="give --warranty 2"):
        rows(stopped.replace("3,6,0", "3,16,0"))
    with pytest.warns(UserWarning, match=r"lot 'Jan'.*'Apr' has returns after the warranty"):
        assert rows(chart(), warranty=2) == EXPECTED


def test_planned_lots_are_left_out_of_the_fit_and_enter_the_forecast(command, write):
    planned = chart(more="Apr,600,,,\nMay,700,,,\nJun,800,,,")
    with pytest.warns(UserWarning, match="--shipments 0,700,800"):
        assert rows(planned) == EXPECTED
    flags = "--layout", "warranty", "--periods", 2, "--json"
    found = command("predict", write(planned), *flags)
    given = command("predict", write(chart(more="Apr,600,,,"), "given.csv"), *flags, "--shipments", "0,700")
    assert found.json == given.json
    assert "warning" not in found.err
