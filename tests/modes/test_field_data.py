"""Right truncation, and warranty charts with their forecasts."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxcens as jc
from jaxcens.data.curves import lynden_bell
from jaxcens.data.sample import record_of

CHART = "Month,Shipped,Feb,Mar,Apr\nJan,200,2,5,9\nFeb,300,,4,8\nMar,250,,,3\n"
ROWS = [(0, 1, 9), (1, 2, 13), (1, np.inf, 247), (2, 3, 9), (2, np.inf, 288), (3, np.inf, 184)]


def test_truncation_with_late_entries_and_intervals_has_its_likelihood(x64):
    lower, upper = np.array([1, 2, 0, 1.5, 1, 2.5]), np.array([1, 2, 2, 9, np.inf, np.inf])
    entry, cutoff = np.array([0, 1, 0.5, 0, 0.2, 1]), np.array([3, 2, 4, 2.5, 3, np.inf])
    law = stats.weibull_min(1.5, scale=2)
    seen = np.where(
        lower == upper, law.pdf(lower), law.cdf(np.minimum(upper, cutoff)) - law.cdf(np.maximum(lower, entry))
    )
    sample = jc.Sample.from_intervals(lower, upper, entry=entry, right_truncation=cutoff)
    expected = np.log(seen / (law.cdf(cutoff) - law.cdf(entry))).sum()
    np.testing.assert_allclose(jc.loglik(jc.Weibull(1.5, 2.0), sample), expected, rtol=1e-12)


def test_a_truncated_exponential_solves_its_equation_and_is_saved(write, tmp_path):
    found = jc.fit("exponential", write("time,right_truncation\n0.2,4\n0.5,4\n1.1,4\n1.4,4\n2.8,4\n"))
    assert found.estimate("scale") == pytest.approx(optimize.brentq(lambda s: s - 4 / np.expm1(4 / s) - 1.2, 0.5, 20))
    found.save(tmp_path / "fit.json")
    assert jc.load(tmp_path / "fit.json").estimate("scale") == found.estimate("scale")


@pytest.mark.exhaustive
def test_truncation_is_named_where_it_leaves_no_maximum(command, write):
    ran = command("fit", write("time,right_truncation\n1,4\n2.5,4\n3,4\n3.5,4\n3.9,4\n"), "--dist", "exponential")
    assert (ran.status, "right truncation" in ran.err, "median is 3." in ran.err) == (3, True, True)


def test_truncated_data_are_refused_where_they_would_mislead(write):
    sample = jc.Sample.from_times([1, 2, 3], right_truncation=4)
    for refused in (jc.kaplan_meier, jc.Complete(3).observe, lambda x: jc.fit("weibull", x, "em")):
        with pytest.raises(jc.InputError, match="truncat"):
            refused(sample)
    with pytest.raises(jc.InputError, match="line 3: the unit lived to 5"):
        jc.read(write("time,right_truncation\n1,4\n5,4\n"))


def test_lynden_bells_estimate_undoes_the_truncation():
    life, cutoff = np.random.default_rng(0).random((2, 20_000)) * [[1], [1.5]]
    times, shares = lynden_bell(
        record_of(jc.Sample.from_times(life[life < cutoff], right_truncation=cutoff[life < cutoff]))
    )
    assert np.abs(shares - times).max() < 4 / np.sqrt(5000)


def rows_of(sample):
    record = record_of(sample)
    keys = sorted(set(zip(record.lower, record.upper, strict=True)))
    return [(a, b, record.count[(record.lower == a) & (record.upper == b)].sum()) for a, b in keys]


@pytest.mark.parametrize(
    "text",
    [
        CHART,
        CHART.replace(",", ";").replace(";;", ";-;"),
        f"Returns of pump 7\n\n# by month\n{CHART}Total,750,2,9,20\n",
        "Lot,Sold,2,3,4,Total\n1,200,2,5,9,16\n2,300,0,4,8,12\n3,250,0,0,3,3\n",
        "Lot\tSold\tJan-25\tFeb-25\tMar-25\tApr-25\n2025-01\t200\t\t2\t5\t9\n2025-02\t300\t\t\t4\t8\n2025-03\t250\t\t\t\t3\n",
        "Pump 7,Units,Returns,,\nLot,Sold,2,3,4\n1,200,2,5,9\n2,300,,4,8\n3,250,,,3\n",
        ",Lot,Sold,a,b,c\n,x,200,2,5,9\n,y,300,,4,8\n,z,250,,,3\n",
        "Month,Shipped,Dec,Jan,Feb\nNov,200,2,5,9\nDec,300,,4,8\nJan,250,,,3\n",
    ],
)
def test_a_chart_is_read_in_the_forms_that_people_keep_it(write, text):
    assert rows_of(jc.read(write(text), layout="warranty")) == ROWS


def test_a_month_without_a_shipment_is_found_by_the_labels(write):
    sample = jc.read(write("Month,Shipped,Feb,Mar,Apr\nJan,10,0,0,0\nMar,20,,,1\n"), layout="warranty")
    assert rows_of(sample) == [(0, 1, 1), (1, np.inf, 19), (3, np.inf, 10)]


def test_returns_can_be_read_at_the_end_of_their_period(write):
    found = rows_of(jc.read(write(CHART), layout="warranty", returns="end"))
    assert found == sorted((b if b < np.inf else a, b, count) for a, b, count in ROWS)


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ("250,,,3", "250,1,,3", r"line 4 \(lot 'Mar'\), column 'Feb': 1 returns before shipment"),
        ("200,2,5,9", "10,2,5,9", r"line 2 \(lot 'Jan'\), column 'Apr': that makes 16 returns of 10 shipped"),
        (",4,8", ",4.5,8", "column 'Mar' is '4.5'"),
        ("300", "many", "the number shipped is 'many'"),
        ("200", "", r"line 2 \(lot 'Jan'\): the number shipped is 'empty'"),
        ("200,2,5,9\nFeb,300", "n/a,2,5,9\nFeb,n/a", r"line 2 \(lot 'Jan'\): the number shipped is 'n/a'"),
        (",,3", ",,3,7", "under no period"),
        ("Jan,200", "Nov,200", "3 periods before 'Feb'"),
    ],
)
def test_a_wrong_cell_is_named(write, old, new, says):
    with pytest.raises(jc.InputError, match=says):
        jc.read(write(CHART.replace(old, new)), layout="warranty")


def test_causes_in_a_guessed_encoding_draw_a_warning(tmp_path):
    (path := tmp_path / "modes.csv").write_bytes("time,cause\n1,Verschleiß\n2,Bruch\n3,Verschleiß\n".encode("cp1252"))
    with pytest.warns(UserWarning, match="labels were read as"):
        jc.read(path)


def test_an_empty_cell_after_shipment_draws_a_warning(write):
    with pytest.warns(UserWarning, match="read as no returns"):
        jc.read(write(CHART.replace("2,5,9", "2,,9")), layout="warranty")


@pytest.mark.exhaustive
def test_the_forecast_of_a_large_fleet_is_its_expected_returns(command, write, tmp_path):
    chart = "Month,Shipped,Feb,Mar\nJan,2000000,20000,59000\nFeb,3000000,,30000\n"
    options = ["--layout", "warranty", "--periods", 3, "--warranty", 3, "--shipments", "1000000"]
    rows = command("predict", write(chart), *options, "--plot", tmp_path / "f.png", "--json").json["predictions"]
    law = jc.fit("weibull", jc.read(write(chart), layout="warranty")).distribution
    survival = lambda t: np.exp(-((np.minimum(t, 3) / law.scale) ** law.shape))
    ages, units = np.array([2, 1, 0]), np.array([1921000, 2970000, 1000000])
    for period, row, total in zip((1, 2, 3), rows[::2], rows[1::2], strict=True):
        assert row["mean"] == pytest.approx(
            units @ ((survival(ages + period - 1) - survival(ages + period)) / survival(ages)), rel=2e-3
        )
        assert total["lower"] < units @ (1 - survival(ages + period) / survival(ages)) < total["upper"]
    assert [row["running"] for row in rows[::2]] == [units.sum(), units[1:].sum(), units[2]]
    assert (tmp_path / "f.png").stat().st_size
