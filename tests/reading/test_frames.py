"""Frames and arrays give the right sample or an InputError, never another sample."""

import collections
import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import units_of

import jaxcens as jc

TIMES, FAILED = [10, 20, 20, 30], [1, 1, 1, 0]
UNITS = [[10, 10, 0], [20, 20, 0], [20, 20, 0], [30, np.inf, 0]]
FRAME = pd.DataFrame({"time": TIMES, "status": FAILED})
HOURS = np.array(TIMES, "timedelta64[h]")
DAY = np.datetime64("2024-01-01")
BUILDERS = [
    jc.Sample.from_times,
    lambda values: jc.Sample.from_intervals(values, np.inf),
    lambda values: jc.Sample.from_intervals([0] * 4, values),
    lambda values: jc.Sample.from_times([99] * 4, entry=values),
    jc.Complete(4).observe,
]


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (FRAME.set_axis([0, 1], axis=1), {"time": 0, "status": 1}),
        (FRAME.set_axis([0, 1], axis=1), {"time": 1, "status": 2}),
        (FRAME.set_axis([1, 2], axis=1), {"time": 1, "status": 2}),
        (pl.from_numpy(FRAME.to_numpy()), {"time": "column_0", "status": "column_1"}),
        (pd.DataFrame([10, 20, 20, "30+"]), {}),
        (FRAME.set_index("status"), {}),
        (FRAME.set_index("time"), {}),
        (FRAME.set_index("status")["time"], {}),
        (FRAME.set_index("time")["status"], {}),
        (FRAME.set_index("status", drop=False), {}),
        (FRAME.set_index(pd.Index([101, 102, 103, 104], name="number")), {}),
        (pd.Series(TIMES, index=FAILED), {"status": "index"}),
        (FRAME.value_counts(), {}),
        (pd.Series([10, 20, 20, "30+"]).value_counts(), {}),
        (pl.Series("time", ["10", "20", "20", "30+"]).value_counts(), {}),
        (pl.DataFrame({"time": TIMES, "status": FAILED}).lazy(), {}),
        *(({"time": HOURS.astype(f"m8[{unit}]"), "status": FAILED}, {}) for unit in ("h", "s", "us", "ns", "ps")),
        *((FRAME.assign(time=HOURS.astype(f"m8[{unit}]")), {}) for unit in ("s", "ns")),
        (FRAME.assign(time=HOURS.astype("m8[ns]")).to_records(index=False), {}),
        (pl.DataFrame({"time": HOURS.astype("m8[ns]"), "status": FAILED}), {}),
        ({"time": [datetime.timedelta(days=t) for t in TIMES], "status": FAILED}, {"unit": "days"}),
        ({"start": np.full(4, DAY, "M8[ns]"), "end": (DAY + 24 * HOURS).astype("M8[ns]"), "status": FAILED}, {}),
        (
            pd.DataFrame({"a": DAY, "b": [*DAY + 24 * HOURS[:3], pd.NaT]}),
            {"since": "a", "until": "b", "as_of": DAY + np.timedelta64(30, "D")},
        ),
        (pd.DataFrame({"lower": TIMES, "upper": pd.array([10, 20, 20, pd.NA])}), {}),
    ],
)
def test_objects_that_are_read(source, options):
    np.testing.assert_allclose(units_of(jc.read(source, **options)), UNITS, rtol=1e-15)


def test_fine_durations_keep_their_digits():
    for source in (
        np.array([1500], "m8[ns]"),
        pd.Series([pd.Timedelta(1500)]),
        pl.Series([1500]).cast(pl.Duration("ns")),
    ):
        assert jc.read(source, unit="seconds").exact.time == pytest.approx([1.5e-6], rel=1e-12)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (FRAME.set_axis([0, 1], axis=1), {}, "no header"),
        (FRAME.assign(n=1).set_axis([0, 1, 2], axis=1), {"time": 1, "status": 2}, "labelled 1"),
        (FRAME.set_axis([80, 120], axis=1), {}, "--time"),
        (pd.Series(TIMES, index=FAILED), {}, "--status 'index'"),
        (pd.Series(TIMES, index=list("FFFS")), {}, "--status 'index'"),
        (FRAME["time"].value_counts(normalize=True), {}, "shares, not counts"),
        (FRAME["status"].value_counts(), {}, "hold no times"),
        (FRAME.groupby("time").size(), {}, "rename"),
        (collections.Counter(TIMES), {}, "map names to columns"),
        (np.array([1, 2], "m8[M]"), {}, "no fixed length"),
        ((DAY + HOURS).astype("M8[ns]"), {}, "row 1: .*a date"),
        (np.ma.array(TIMES, mask=[0, 1, 0, 0]), {}, "row 2: time is 'masked'"),
        ({"lower": TIMES, "upper": np.ma.array(TIMES, mask=[0, 1, 0, 0])}, {}, "row 2: upper is 'masked'"),
        *(
            (FRAME.assign(**{name: pd.array([1, pd.NA, 1, 1])}), {}, "row 2")
            for name in ("time", "status", "count", "group")
        ),
    ],
)
def test_objects_that_are_refused(source, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.read(source, **options)


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (HOURS.astype("m8[ns]"), "durations"),
        (list(HOURS), "durations"),
        (pd.Series(HOURS.astype("m8[s]")), "durations"),
        (pl.Series(HOURS.astype("m8[ms]")), "durations"),
        (DAY + HOURS, "dates"),
        (pd.Series(DAY + HOURS.astype("m8[s]")).dt.tz_localize("UTC"), "dates"),
        (pl.Series([datetime.date(2024, 1, 1)] * 4), "dates"),
        (np.ma.array(TIMES, mask=[0, 1, 0, 0]), "row 2: .* masked"),
        (pd.Series([1, pd.NA, 2, 3]), "row 2"),
        (pd.array([1, pd.NA, 2, 3]), "row 2"),
        (pl.DataFrame({"time": TIMES}).lazy(), "jc.read"),
    ],
)
def test_arrays_that_are_not_plain_numbers(build, values, message):
    with pytest.raises(jc.InputError, match=message):
        build(values)


@pytest.mark.parametrize("build", [jc.Sample.from_times, jc.Complete(4).observe])
def test_a_series_whose_index_holds_data(build):
    with pytest.raises(jc.InputError, match=r"time=s\.index and count=s"):
        build(FRAME["time"].value_counts())
    with pytest.raises(jc.InputError, match="failed="):
        build(FRAME.set_index("status")["time"])
    counts = FRAME["time"].value_counts()
    assert build(counts.index, count=counts).n == 4


@pytest.mark.parametrize("name", ["failed", "count", "group"])
@pytest.mark.parametrize(
    "values", [pd.array([1, pd.NA, 1, 1]), [1, pd.NA, 1, 1], np.ma.array([1, 1, 1, 1], mask=[0, 1, 0, 0])]
)
def test_a_missing_value_in_any_argument(name, values):
    with pytest.raises(jc.InputError, match="row 2"):
        jc.Sample.from_times(TIMES, **{name: values})
