"""Tables that print each figure once, and whose text breaks only where a reader expects it."""

import re

import pytest

import jaxcens as jc
from jaxcens.support.latex import _lines


@pytest.fixture(scope="module")
def study():
    return jc.study(
        truth={"distribution": "exponential", "scale": [1, 2]},
        schemes={"kind": "by-group", "X": {"kind": "type2", "n": 9, "r": [5, 8]}, "Y": "type2(7,6)"},
        estimators=[
            {"label": "ML", "interval": ["wald", "log-wald"]},
            {"label": "B", "method": "lindley", "prior": "centred(1)", "loss": ["squared", "linex(-0.25)"]},
        ],
        replicates=300,
    )


def test_each_figure_stands_once(study):
    headers = [line for line in study.to_markdown().splitlines() if line.startswith("| quantity")]
    assert headers == [
        r"| quantity | r\[X\] | ML | B squared | B linex(-0.25) |",
        r"| quantity | r\[X\] | ML wald | ML log-wald | B |",
    ]


def test_a_warning_is_a_footnote_and_no_part_of_a_caption(study):
    text = study.to_latex()
    assert "knew the truth" in text
    assert not any("knew" in caption for caption in re.findall(r"\\caption.*", text))


@pytest.mark.parametrize("width", range(3, 20))
def test_no_line_breaks_inside_a_number(width):
    lines = _lines("quadrature linex(-0.25) gamma(1e-05,1234.5678)", width)
    assert all(any(number in line for line in lines) for number in ("-0.25", "1e-05", "1234.5678"))


def test_a_median_stands_beside_a_mean_that_does_not_exist():
    table = jc.side_by_side("weibull", [4, 9, 11, 18, 27, 38], "quadrature")
    assert f"(median {table.fits[0]['estimates']['scale']['median']:#.4g})" in repr(table)


def test_compare_ranks_each_group_alone():
    times, groups = [1, 2, 3, 6, 2, 4, 8, 10], list("AAAABBBB")
    found = jc.compare(jc.Sample.from_times(times, group=groups), "exponential", resamples=0, each_group=True)
    assert [found.groups[x][0]["estimates"]["scale"] for x in "AB"] == pytest.approx([3, 6])
    assert sum(found.groups[x][0]["loglik"] for x in "AB") == pytest.approx(found.rows[0]["loglik"])
    with pytest.raises(jc.InputError, match="two groups"):
        jc.compare(times, each_group=True)
