"""Maintenance logs as they are exported. One fleet is written in many ways, and each must give the same histories.

Where the reader warns or refuses, the test follows the flags that its message gives.
"""

import datetime
import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcens as jc
from jaxcens.data.observed import Observed
from jaxcens.schemes.again import scheme_for_resamples

AGES = {"P1": [40, 170, 230, 480], "P2": [300, 310, 450], "P3": [90, 350, 395, 520, 590], "P4": [120, 340]}
ENDS = {"P1": 500, "P2": 600, "P3": 640, "P4": 420}
TODAY = datetime.date(2026, 6, 30)
REPAIRS = [(pump, age) for pump, ages in AGES.items() for age in ages]
GAPS = [(pump, int(gap)) for pump, ages in AGES.items() for gap in np.diff(ages, prepend=0)]
PLANNED = [(pump, age) for pump, end in ENDS.items() for age in range(100, end, 100)]


def day(pump, age):
    return TODAY - datetime.timedelta(days=ENDS[pump] - age)


def table(header, *parts):
    return "\n".join([header, *(",".join(map(str, row)) for part in parts for row in part)]) + "\n"


def by_pump(*parts):
    return sorted((row for part in parts for row in part), key=lambda row: row[0])


AS_OF = ["--as-of", str(TODAY)]
DATED = [(pump, day(pump, 0), day(pump, age)) for pump, age in REPAIRS]
RUNS = [(pump, day(pump, age - gap), day(pump, age)) for (pump, age), (_, gap) in zip(REPAIRS, GAPS, strict=True)]
OUTAGES = [(*row, f"{row[2]} 06:00") for row in DATED]
WITH_PLANNED = by_pump(
    sorted([(*x, "CM") for x in REPAIRS] + [(*x, "PM") for x in PLANNED]), [(p, f"{x}+", "") for p, x in ENDS.items()]
)
# Each has the flags that a user would try first, and whether it gives the ends.
LOGS = {
    "gaps by header": (table("Pump,Hours since last failure", GAPS), [], False),
    "gaps by contents": (table("Pump,Hours", GAPS), [], False),
    "gaps with a number": (
        table("Pump,No,Age", [(p, sum(x[0] == p for x in GAPS[: i + 1]), g) for i, (p, g) in enumerate(GAPS)]),
        [],
        False,
    ),
    "gaps with an end": (table("Pump,TBF,End", [(*x, ENDS[x[0]]) for x in GAPS]), [], True),
    "runs": (table("Pump,Run start,Failure date", RUNS[::-1]), AS_OF, True),
    "as of": (table("Pump,Installed,Failed", DATED), AS_OF, True),
    "unnamed dates": (table("Pump,Built,Logged", DATED), AS_OF, True),
    "outages": (table("Pump,Commissioned,Down from,Back up", OUTAGES), AS_OF, True),
    "end column": (table("Pump,Age,Observation end", [(*x, ENDS[x[0]]) for x in REPAIRS]), [], True),
    "unnamed end column": (table("Pump,Age,Meter now", [(*x, ENDS[x[0]]) for x in REPAIRS]), [], True),
    "end on its own row": (
        table("Pump,Age,End", [(*x, "") for x in REPAIRS], [(p, "", x) for p, x in ENDS.items()]),
        [],
        True,
    ),
    "cost of 0": (table("Pump,Age,Cost ($)", [(*x, 70) for x in REPAIRS], [(*x, 0) for x in ENDS.items()]), [], True),
    "value of -1": (
        table("Pump,Age,Value", [(*x, 70 + x[1]) for x in REPAIRS], [(*x, -1) for x in ENDS.items()]),
        [],
        True,
    ),
    "preventive": (table("Pump,Age,Order", WITH_PLANNED), [], True),
    "preventive in code": (table("Pump,Age,X", WITH_PLANNED).replace("PM", "T2").replace("CM", "T1"), [], True),
    "preventive as a status": (
        table("Pump,Age,Event", WITH_PLANNED).replace("+,", ",Out"),
        ["--failed-value", "CM"],
        True,
    ),
    "start rows": (
        table(
            "Pump,Age,Kind",
            [(p, 0, "Begin") for p in ENDS],
            [(*x, "Repair") for x in REPAIRS],
            [(*x, "End") for x in ENDS.items()],
        ),
        [],
        True,
    ),
}


def advice_in(message):
    found = re.search(r"give (--[a-z-]+(?: '[^']*'| [^\s.,]+)?)", message)
    return shlex.split(found[1]) if found else []


def histories_in(document):
    data = document["data"]
    rows = zip(data["system"], data["lower"], data["upper"], strict=True)
    return sorted((data["systems"][int(i) - 1], age, upper is None) for i, age, upper in rows)


@pytest.mark.parametrize("layout", LOGS)
def test_each_layout_is_read_rightly_or_its_advice_leads_there(layout, command, write, tmp_path):
    text, flags, has_ends = LOGS[layout]
    flags = [write(text), "--system", "Pump", *flags]
    if "with a 'Cost" not in (said := command("read", *flags).err):
        flags += advice_in(said)
    ran = command("fit", *flags, "--interval", "none", "--out", tmp_path / "fit.json")
    assert ran.status == 0, ran.err
    expected = [(*x, False) for x in REPAIRS] + [(*x, True) for x in ENDS.items()] * has_ends
    assert histories_in(json.loads((tmp_path / "fit.json").read_text())) == sorted(expected)
    assert ran.err.count("warning: ") - ran.err.count("warning: only") == (not has_ends or layout == "cost of 0")


def test_read_shows_roles_rows_and_a_story(command, write):
    path = write(table("Pump ID,Hours,Crew", [(*x, "north") for x in REPAIRS]))
    shown = command("read", path, "--system", "Pump ID", "--json").json
    assert shown["story"] == "Pump P4 was repaired at 120 and 340 hours, and was watched until its last repair."
    assert (shown["columns"]["Crew"], shown["first_rows"][1]["entry"]) == ("left out", 40)
    assert ["stop at its last repair" in x for x in shown["warnings"]] == [True]
    assert not command("read", path, "--system", "Pump ID", "--end", "none").err


def test_a_report_tells_the_story(tmp_path):
    log = jc.read({"Pump": [p for p, _ in REPAIRS], "Hours": [x for _, x in REPAIRS]}, system="Pump", end="none")
    jc.report(jc.fit("exponential", log, interval="wald"), tmp_path / "report.html")
    assert "Pump P4 was repaired at 120 and 340 hours" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    "text",
    [
        table(
            "Pump,Age,Event no,Shift",
            [(*x, i + 1, "ab"[i % 2]) for p, own in AGES.items() for i, x in enumerate((p, a) for a in own)],
            [(p, f"{x}+", "", "") for p, x in ENDS.items()],
        ),
        table(
            "Pump,Hours",
            [(p, f"{x}+") for p, x in ENDS.items()],
            [REPAIRS[i] for i in np.random.default_rng(0).permutation(len(REPAIRS))],
        ),
        table(
            "Pump,Hours,Part",
            by_pump(
                [(*x, ("seal", "rotor")[x[1] % 20 > 0]) for x in REPAIRS[::-1]],
                [(p, f"{x}+", "") for p, x in ENDS.items()],
            ),
        ),
    ],
)
def test_a_plain_log_draws_no_warning(text, command, write):
    assert command("read", write(text), "--system", "Pump", "--json").json["warnings"] == []


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("time,kind\n1,a\n2,b\n", ["--without", "kind=c"]),
        ("time,id\n1,a\n2,b\n", ["--specimen", "id"]),
        ("time,id\n1,a\n2,b\n", ["--system", "id", "--gaps"]),
        ("time,id,last\n1,a,\n2,a,\n", ["--system", "id", "--end", "last"]),
        ("time\n1\n2\n", ["--zero-below", "0.5"]),
        ("installed,failed\n2020-01-01,2021-01-01\n", AS_OF),
    ],
)
def test_a_flag_that_had_no_effect_is_named(text, flags, command, write):
    name = [x for x in flags if x.startswith("--")][-1]
    assert re.search(f"{name} .*had no effect", command("read", write(text), *flags).err)


def test_one_date_serves_as_every_start():
    log = {"when": ["2024-01-11", "2024-02-10", "2024-01-21"], "machine": [1, 1, 2]}
    with pytest.raises(jc.InputError, match="--since YYYY-MM-DD"):
        jc.read(log, system="machine")
    sample = jc.read(log, system="machine", since="2024-01-01", as_of="2024-03-01")
    assert (sample.exact.time.tolist(), sample.right.time.tolist()) == ([10, 40, 20], [60, 60])


def test_a_system_that_had_only_planned_work_keeps_its_time():
    log = {"pump": [1, 1, 2], "age": [5, 7, 5], "work": ["PM", "CM", "PM"], "end": [10, 10, 30]}
    assert jc.fit("exponential", jc.read(log, system="pump", without={"work": "PM"}), interval="none").estimate(
        "scale"
    ) == pytest.approx(40)
    assert jc.read(log, system="pump", without="pump=2", end="end", group="none").right.time.tolist() == [10]


def test_outages_give_the_availability(tmp_path, write):
    log = jc.read(write(LOGS["outages"][0]), system="Pump", as_of=TODAY)
    jc.fit("exponential", log, interval="wald").save(tmp_path / "fit.json")
    fit = jc.load(tmp_path / "fit.json")
    fit.solution.document = None
    down, watched = np.array([len(x) / 4 for x in AGES.values()]), np.array(list(ENDS.values()))
    share, found = down.sum() / watched.sum(), fit.to_dict()["availability"]
    assert (found["value"], found["mean_downtime"]) == pytest.approx((1 - share, 0.25))
    assert found["se"] == pytest.approx(np.std(down - share * watched, ddof=1) / 2 / watched.mean())


WINDOWS = pd.DataFrame(
    [
        ("A", 0, 2, 1, 5),
        ("A", 2, 3, 0, 0),
        ("A", 6, 7, 1, 1),
        ("A", 7, 9, 0, 0),
        ("B", 1, 4, 1, 2),
        ("B", 4, 6.5, 1, 7),
        ("B", 6.5, 10, 0, 0),
        ("C", 0, 5, 0, 0),
        ("C", 6.8, 8, 1, 3),
        ("C", 8, 8.5, 0, 0),
    ],
    columns=["truck", "entry", "time", "status", "cost"],
)


@pytest.mark.parametrize("field", ["mean_cumulative", "mean_cumulative_cost"])
def test_the_curves_count_only_the_systems_that_were_watched(field):
    fit = jc.fit("exponential", jc.read(WINDOWS.sample(frac=1, random_state=1), system="truck"), interval="wald")
    assert fit.estimate("scale") == pytest.approx((WINDOWS.time - WINDOWS.entry).sum() / 5)
    done, value, own = WINDOWS[WINDOWS.status == 1].sort_values("time"), 0, dict.fromkeys("ABC", 0.0)
    for event, row in zip(done.itertuples(), fit.to_dict()[field], strict=True):
        watched = WINDOWS.truck[(WINDOWS.entry < event.time) & (event.time <= WINDOWS.time)]
        weight = event.cost if "cost" in field else 1
        value += weight / len(watched)
        for truck in watched:
            own[truck] += (weight * (truck == event.truck) - weight / len(watched)) / len(watched)
        assert (row["value"], row["se"]) == pytest.approx((value, np.linalg.norm(list(own.values()))))


def test_breaks_are_simulated_drawn_and_forecast_as_they_were():
    fit = jc.fit("exponential", log := jc.read(WINDOWS, system="truck"), interval="wald")
    repairs = jc.simulate(0, fit.distribution, scheme_for_resamples(Observed(log)), 4000).failures
    assert abs(repairs.mean() - 5) < 4 * np.sqrt(5 / 4000)
    assert len(jc.plots.events(fit).collections[0].get_segments()) == 5
    assert jc.predict(fit, periods=1, period=2, resamples=99).rows[0]["at_estimate"] == pytest.approx(
        6 / fit.estimate("scale")
    )
    with pytest.raises(jc.InputError, match="after a break"):
        jc.fit("weibull", jc.read(WINDOWS[WINDOWS.truck == "A"], system="truck"), repair="kijima1")


EDGES, COUNTS, WATCHED = np.array([0, 2, 4, 7, 10.0]), np.array([9, 0, 14, 6]), np.array([30, 30, 25, 8])
COUNTED = {
    "one system": ({"lower": EDGES[:-1], "upper": EDGES[1:], "repairs": COUNTS}, {}, 1),
    "ends alone": ({"age": EDGES[1:], "n": COUNTS}, {"upper": "age", "count": "n"}, 1),
    "leaving": (
        {"From": EDGES[:-1], "To": EDGES[1:], "Failures": COUNTS, "Censored": -np.diff(WATCHED, append=0)},
        {},
        WATCHED,
    ),
    "at risk": (
        {"Years Lower": EDGES[:-1], "Years Upper": EDGES[1:], "Claims": COUNTS, "At risk": WATCHED[::-1]},
        {},
        WATCHED[::-1],
    ),
    "each system": (
        {
            "system": [1] * 4 + [2] * 2,
            "lower": [*EDGES[:-1], 0, 2],
            "upper": [*EDGES[1:], 2, 4],
            "count": [5, 0, 14, 6, 4, 0],
        },
        {},
        [2, 2, 1, 1],
    ),
}


@pytest.mark.parametrize("layout", COUNTED)
def test_counts_by_interval_are_poisson(layout, tmp_path):
    columns, options, watched = COUNTED[layout]
    jc.fit("weibull", jc.read(columns, layout="repairs", **options), interval="log-wald").save(tmp_path / "fit.json")
    fit = jc.load(tmp_path / "fit.json")

    def loss(x):
        return -stats.poisson.logpmf(COUNTS, watched * np.diff((EDGES / np.exp(x[1])) ** x[0])).sum()

    best = optimize.minimize(loss, [1, 1], method="Nelder-Mead", tol=1e-12).x
    assert (fit.estimate("shape"), np.log(fit.estimate("scale"))) == pytest.approx(best, abs=1e-5)
    assert fit.to_dict()["mean_cumulative"][-1]["value"] == pytest.approx((COUNTS / watched).sum())


def test_counts_by_interval_have_a_report_and_a_forecast(command, write, tmp_path):
    flags = write("lower,upper,repairs\n0,2,3\n2,4,5\n4,6,4\n"), "--layout", "repairs", "--dist", "exponential"
    assert command("fit", *flags, "--report", tmp_path / "fit.html").status == 0
    row = command("predict", *flags, "--periods", 1, "--period", 3, "--json").json["predictions"][0]
    assert row["at_estimate"] == pytest.approx(6)
    assert (row["lower"], row["upper"]) == pytest.approx(stats.nbinom(12, 2 / 3).ppf([0.025, 0.975]), abs=1)
    assert "these were counted" in command("fit", *flags[:3], "--repair", "perfect").err


@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
def test_a_rate_that_falls_log_linearly(unit):
    ages, end = np.array([1, 3, 4, 9, 15, 31.0]), 60

    def score(b):
        return ages.mean() - end / -np.expm1(-b * end) + 1 / b

    fit = jc.fit("log-linear", jc.read([*ages * unit, f"{end * unit}+"], layout="repairs"))
    assert fit.estimate("b") * unit == pytest.approx(optimize.brentq(score, -1, -1e-3), 1e-6)
    assert fit.interval("b").upper < 0
    repairs = jc.simulate(0, fit.distribution, jc.Repairs(1, end * unit), 2000).failures
    assert abs(repairs.mean() - 6) < 4 * np.sqrt(6 / 2000)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Years Lower,Years Upper\n1,2\n3,\n", (2, 1)),
        ("Toaster Cycles,Toaster Status\n10,Failed\n20,Censored\n", (2, 1)),
        ("Bearing Hours,Unit Censored\n10,1\n20,1\n30,0\n", (3, 1)),
        ("Soak Hours,Pump Life\n10,1\n20,3+\n", (2, 1)),
    ],
)
def test_a_header_may_have_a_unit_or_a_subject(text, expected, write):
    sample = jc.read(write(text))
    assert (sample.n, sample.failures) == expected


def test_a_header_of_many_words_is_refused_at_once(write):
    with pytest.raises(jc.InputError, match="no column of times"):
        jc.read(write(" ".join(f"word{i}" for i in range(80)) + "\nnothing\n"))
