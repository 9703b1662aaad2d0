import csv
import json
import os
import sys
from pathlib import Path

import jax
import pytest

import jaxcens as jc
from jaxcens import cli
from jaxcens.runtime.devices import advice_on_cuda

DATA = Path(__file__).parents[2] / "examples" / "data"
UNIFIED = ("fit", DATA / "bearings-23.csv", "--scheme", "unified-hybrid(n=23,k=14,r=16,t1=90,t2=100)")


def test_fit_gives_the_published_estimates_as_json(command):
    """Habibi Rad and Yousefzadeh (2014), Tables 9 and 10, scheme 1."""
    fit = command(*UNIFIED, "--quantity", "reliability( 50 )", "--json").json
    assert (fit["format"], fit["status"], fit["n"], fit["failures"], fit["stopped_by"]) == (
        1,
        "converged",
        23,
        16,
        "t1",
    )
    assert list(fit["estimates"]) == ["shape", "scale", "rate", "reliability( 50 )"]
    assert fit["estimates"]["shape"]["value"] == pytest.approx(2.253, abs=1e-3)
    assert fit["estimates"]["rate"]["value"] == pytest.approx(0.000051, abs=1e-6)


def test_fit_prints_the_model_the_stop_and_b10_life(command):
    out = command(*UNIFIED, "--fix", "shape=2", "--level", 0.9).out
    for text in ("S(t) = exp(-(t/scale)^shape)", "by the clock, at t1: time 90", "B10 life", "fixed", "90% lower"):
        assert text in out


def test_few_failures_draw_a_warning_on_standard_error(command, write):
    ran = command("fit", write("time\n4\n9\n11\n"), "--interval", "wald", "--json")
    assert "only 3 failed" in ran.err
    assert ran.json["warnings"][0] in ran.err


def test_a_label_cannot_drive_the_terminal(command, write):
    out = command("fit", write("time,group\n1,\x1b[2J\n2,\x1b[2J\n"), "--dist", "exponential").out
    assert "scale[\\x1b[2J]" in out
    assert "\x1b" not in out


@pytest.mark.parametrize(
    ("args", "status", "message"),
    [
        (["--dist", "weibul"], 2, "Did you mean 'weibull'"),
        (["--fix", "shape"], 2, "NAME=VALUE"),
        (["--fix", "shape=x"], 2, "one number"),
        (["--scheme", "type1(n=9,t=2.5)"], 2, "line 4: the failure at 3 comes after"),
        (["--shceme", "x"], 2, "--scheme"),
        (["--scheme", "type2(n=3,r=1)"], 3, "does not exist"),
    ],
)
def test_exit_statuses(command, write, args, status, message):
    ran = command("fit", write("time\n1\n2\n3\n"), *args)
    assert (ran.status, ran.out) == (status, "")
    assert message in ran.err


def test_a_zero_names_its_line_and_the_flag(command):
    joint = ("fit", DATA / "fluid.csv", "--scheme", "joint-type2(sizes=[10,10,10],r=15)")
    refused = command(*joint)
    assert refused.status == 2
    assert "line 12" in refused.err
    assert "--zero-below" in refused.err
    assert command(*joint, "--zero-below", 0.005, "--json").json["exact_failures"] == 14


@pytest.mark.parametrize("scheme", ["hybrid1(n=12,r=9,t=90,skip=2)", "joint-type2(sizes=[7,6],r=11)"])
@pytest.mark.slow
def test_simulate_writes_what_fit_reads(command, tmp_path, scheme):
    file, dist = tmp_path / "test.csv", "weibull(shape=2,scale=80)"
    assert command("simulate", "--dist", dist, "--scheme", scheme, "--seed", 4, "--out", file).status == 0
    with jax.enable_x64(True):
        expected = jc.fit("weibull", jc.simulate(4, dist, scheme)).loglik
    assert command("fit", file, "--scheme", scheme, "--json").json["loglik"] == pytest.approx(expected, rel=1e-12)


def test_several_simulated_tests_are_numbered_and_never_pooled_by_fit(command, write):
    args = ("simulate", "--dist", "exponential(1)", "--scheme", "type2(3,2)", "--replicates", 600)
    text, samples = command(*args).out, command(*args, "--json").json["samples"]
    rows = list(csv.DictReader(text.splitlines()))
    assert (len(rows), len(samples), rows[-1]["replicate"]) == (1800, 600, "599")
    assert float(rows[-1]["time"]) == samples[-1]["stop"]
    assert command("fit", write(text)).status == 2


@pytest.mark.parametrize(
    "name", [(), ("fit",), ("study",), ("simulate",), ("reproduce",), ("compare",), ("predict",), ("plan",)]
)
def test_help_has_examples(command, name):
    assert "Examples:" in command(*name, "--help").out


def test_version(command):
    assert command("--version").out == f"jaxcens {jc.__version__}\n"


def test_a_missing_argument_is_named(command):
    ran = command("fit")
    assert (ran.status, "Missing argument" in ran.err) == (2, True)


def test_each_out_is_written_and_another_flag_given_twice_draws_a_warning(command, tmp_path):
    outs = [word for name in ("a.csv", "a.json") for word in ("--out", tmp_path / name)]
    ran = command("simulate", "--dist", "exponential(1)", "--scheme", "complete(3)", "--seed", 1, "--seed", 2, *outs)
    assert "--seed takes one value, and was given '1' and '2'" in ran.err
    assert json.loads((tmp_path / "a.json").read_text())["seed"] == 2
    fits = [word for name in ("b.json", "c.json") for word in ("--out", tmp_path / name)]
    ran = command("fit", tmp_path / "a.csv", "--dist", "exponential", "--dist", "exponential", "--json", *fits)
    assert "takes one value" not in ran.err
    assert (tmp_path / "b.json").read_text() == (tmp_path / "c.json").read_text()


def test_windows_gets_no_expanded_stars_no_endless_retries_and_no_advice_on_the_cuda_extra(command, monkeypatch, write):
    attempts, file = [], write('truth = "exponential(1)"\nschemes = ["complete(3)"]', "study.toml")

    def refuse(*args, **_):
        attempts.append(args)
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patched:
        patched.setattr(os, "open", refuse)
        assert "Permission denied" in command("study", file, "--out", file.with_suffix(".csv")).err
    assert len(attempts) == 1
    with monkeypatch.context() as patched:
        patched.setattr(sys, "platform", "win32")
        assert "WSL2" in advice_on_cuda()
    monkeypatch.setattr(cli, "app", lambda *_, **options: sys.exit(int(options["windows_expand_args"])))
    assert command("fit", "*").status == 0
