"""A fit as blocks of text and tables."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcens.fitting.wear import CLAIMS
from jaxcens.quantities.names import B10_LIFE
from jaxcens.support.entries import table_of_entries
from jaxcens.support.notation import shortened
from jaxcens.support.tables import MISSING, Facts, Heading, Table, format_number, p_text, readable

_STOPPED_BY = {
    "n": "at the last unit's time",
    "r": "at the r-th failure",
    "k": "at the k-th failure",
    "ranks": "at the last of its ranks",
    "removals": "at the last planned failure",
    "times": "at the last inspection",
    "rule": "by its rule",
    "draw": "at the last time on record",
    "m": "at the last record",
    "levels": "each level by its own rule, and the last",
    "t": "by the clock, at t",
    "t1": "by the clock, at t1",
    "t2": "by the clock, at t2",
}
_REPAIRS = {
    "minimal": "minimal: as bad as old, so the hazard is the rate of repairs",
    "perfect": "perfect: as good as new",
    "kijima1": "kijima1: it leaves a share q of the age gained since the last one",
    "kijima2": "kijima2: it leaves a share q of the whole virtual age",
}
_SIGNIFICANT = 0.05
_ON_THE_REAL_LINE = ("normal", "logistic", "smallest-extreme-value")
_MOST_LOTS, _EXTREME_LOTS = 12, 3
_TRENDS = {"laplace": "Laplace", "lewis-robinson": "Lewis-Robinson", "mil-hdbk-189": "MIL-HDBK-189"}
_DIAGNOSTICS = {
    "draws": ("draws", ",d"),
    "r_hat": ("R-hat", ".3f"),
    "effective_sample_size": ("effective size", ",.0f"),
    "pareto_k": ("Pareto k", ".2f"),
    "divergences": ("divergences", "d"),
}


def _of_readings(fit: dict[str, Any], groups: str) -> dict[str, str]:
    censored = f" ({fit['censored_readings']:,} censored)" * bool(fit["censored_readings"])
    read = f"each read once{censored}" if fit["destructive"] else f"with {fit['readings']:,} readings{censored}"
    whose = "each unit's own" if fit["destructive"] else "the instrument's"
    return {
        "units": f"{fit['n']:,}{groups}, {read}",
        "failure": f"{fit['measure'] or 'the measure'} reaches {fit['threshold']:g}; {fit['failures']:,} have so far",
    } | ({"errors": f"{fit['errors']}, and {whose}"} if fit["errors"] else {})


def _residual_checks(checks: dict[str, Any]) -> list[Any]:
    lines = [[CLAIMS[name], format_number(x["statistic"], 4), f"{x['p_value']:.3g}"] for name, x in checks.items()]
    remark = "A small p speaks against the claim. These are large-sample tests of the residuals."
    return [Table(["claim", "statistic", "p"], lines), remark] if lines else []


def _facts(fit: dict[str, Any]) -> Facts:
    untimed = fit["failures"] - fit["exact_failures"]
    groups = f" in {len(fit['groups'])} groups" if len(fit["groups"]) > 1 else ""
    groups = f" at {len(fit['levels'])} levels" if len(fit.get("levels", ())) > 1 else groups
    groups = f" in {len(fit['lots']['effects']):,} lots" * ("systems" not in fit) if "lots" in fit else groups
    failed = f"{fit['failures']:,} failed" + (f" ({untimed:,} without an exact time)" if untimed else "")
    facts = {"survival": f"S(t) = {fit['survival']}"}
    facts |= {"model": "; ".join(fit["model"])} if "model" in fit else {}
    facts |= {"stress": fit["stress"]} if fit.get("stress") else {}
    facts |= {"order": "; ".join(fit["order"])} if "order" in fit else {}
    facts["units"] = f"{fit['n']:,}{groups}: {failed}, {fit['n'] - fit['failures']:,} censored"
    if "systems" in fit:
        del facts["units"]
        facts |= {
            "systems": f"{fit['systems']:,}{groups}, with {fit['failures']:,} repair{'s' * (fit['failures'] != 1)}",
            "repair": _REPAIRS[fit["repair"]],
        }
        if is_power_law(fit["distribution"], fit["repair"] == "minimal"):
            facts["process"] = "the power law (Crow-AMSAA): a system expects (t/scale)^shape repairs by the age t"
    if usage := fit.get("usage"):
        ends = [
            f"{what} {usage[key]:g}" for key, what in (("warranty", "the age"), ("limit", "a usage of")) if usage[key]
        ]
        facts["usage"] = f"{usage['distribution']} for each unit of age" + f", watched to {' or '.join(ends)}" * bool(
            ends
        )
    if "readings" in fit:
        facts |= _of_readings(fit, groups * ("lots" not in fit))
    if "causes" in fit:
        counts = [f"{count:,} {cause}" for cause, count in fit["causes"].items()]
        facts["causes"] = ", ".join(counts + [f"{fit['masked']:,} masked"] * bool(fit["masked"]))
    elif "pooled_causes" in fit:
        facts["causes"] = (
            f"{', '.join(fit['pooled_causes'])} are pooled. competing({fit['distribution']}) would part them"
        )
    if fit["scheme"]:
        how = _STOPPED_BY[fit["stopped_by"]]
        if fit["scheme"].startswith("adaptive") and fit["stopped_by"] == "t":
            how = f"{_STOPPED_BY['removals']}, with none withdrawn after t"
        facts |= {"scheme": shortened(fit["scheme"]), "stopped": f"{how}: time {fit['stop']:.8g}"}
    elif fit["simulated_scheme"]:
        facts["simulated as"] = fit["simulated_scheme"]
    if "prior" in fit:
        priors = fit.get("prior_in_full", fit["prior"])
        facts |= {"prior": ", ".join(f"{name} ~ {text}" for name, text in priors.items()), "loss": fit["loss"]}
    elif fit["loglik"] is not None:
        facts["log-likelihood"] = f"{fit['loglik']:.4f}"
    if fit["shared"]:
        test = fit["sharing_test"]
        verdict = (
            test
            and f"likelihood ratio {test['statistic']:.3f} on {test['degrees_of_freedom']} d.f., "
            f"p = {test['p_value']:.3g}"
        )
        facts["shared"] = f"{', '.join(fit['shared'])}; {verdict or 'no test, which needs the MLE of each group alone'}"
    for key, (label, form) in _DIAGNOSTICS.items():
        if key in fit["diagnostics"]:
            facts[label] = ", ".join(format(x or 0, form) for x in np.atleast_1d(fit["diagnostics"][key]))
    return Facts(facts)


def _tests(tests: list[dict[str, Any]]) -> list[Any]:
    def line(test: dict[str, Any]) -> list[str]:
        names, p = " and ".join(test.get("parameters", ())), test["p_value"]
        claim = {
            "term": f"{test.get('term')} has no effect" + " (Wald)" * (test["kind"] == "wald"),
            "lots": f"{test.get('term')} is 0",
            "relation": "the formula fits as well as a free life for each level",
            "common": f"the {test.get('levels')} levels that can be fitted alone have one {names}",
        }[test["test"]]
        chance = MISSING if p is None else f"{p:.3g}"
        return [claim, format_number(test["statistic"], 4), str(test["degrees_of_freedom"]), chance]

    untestable = [
        f"The formula's form cannot be tested, since units failed at only {test['levels_with_failures']} levels."
        for test in tests
        if "levels_with_failures" in test
    ]
    if not (tests := [test for test in tests if "levels_with_failures" not in test]):
        return untestable
    remark = "A small p speaks against the claim. These are large-sample likelihood-ratio tests."
    lacking = " A dash means that the other model has no maximum." * any(test["p_value"] is None for test in tests)
    return [Table(["claim", "statistic", "d.f.", "p"], list(map(line, tests))), remark + lacking, *untestable]


def _causes(fit: dict[str, Any]) -> list[Any]:
    def line(row: dict[str, Any]) -> list[str]:
        plain = row["aalen_johansen"] or {}
        cells = [f"{x:.4f}" + (f" ({plain[cause]:.4f})" if plain else "") for cause, x in row["fitted"].items()]
        return [f"{row['time']:.6g}", *cells, *([f"({row['masked']:.4f})"] if masked else [])]

    rows = fit["incidence"]
    has_plain = bool(rows and rows[0]["aalen_johansen"])
    masked, beside = has_plain and bool(fit["masked"]), ": fitted (Aalen-Johansen)" * has_plain
    table = [
        Heading(f"The chance of failing by each cause{beside}"),
        Table(["by time", *fit["causes"], *["masked"] * masked], list(map(line, rows))),
    ]
    return [
        "The dependence rests on the families assumed for the causes, and on the copula. Times and causes alone cannot "
        "show it, so other families can give another value. The same holds for life with one cause alone, or "
        "without one."
        if "copula" in fit
        else "Life with one cause alone, or without one, rests on the causes being independent. The data cannot check "
        "that.",
        *(table if rows else ()),
    ]


def _lots(lots: dict[str, Any], level: float) -> list[Any]:
    name, every, blocks = lots["variable"], [lots, *lots.get("further", ())], []
    counted = "readings" if "readings" in lots["effects"][0] else "failures"
    for one in every:
        rows = one["effects"]
        if is_long := len(rows) > _MOST_LOTS:
            rows = sorted(rows, key=lambda row: row["value"] or 0)
            rows = rows[:_EXTREME_LOTS] + rows[-_EXTREME_LOTS:]
        lines = [
            [row["lot"], f"{row[counted]:,}", *(format_number(row[x], 3) for x in ("value", "lower", "upper"))]
            for row in rows
        ]
        shown = f" These are the {_EXTREME_LOTS} lowest and highest. The JSON has all." * is_long
        added_to = f"the slope of {one['term']} in " if "term" in one else ""
        new = f" A quantity is for a new {name}, unless its conditions name one, as in {name}={rows[0]['lot']}."
        blocks += [
            Table([name, counted, "effect", f"{100 * level:g}% lower", f"{100 * level:g}% upper"], lines),
            f"Each effect is added to {added_to}the formula for {one['parameter']}.{shown}{new * (one is every[-1])}",
        ]
    return blocks


def trend_verdict(tests: dict[str, Any]) -> str:
    """Say what the three tests of a constant rate show, and whether they agree."""
    own = {name: tests[key]["p_value"] for key, name in _TRENDS.items() if tests[key]["p_value"] is not None}
    finding, listed = (
        [x for x, p in own.items() if p < _SIGNIFICANT],
        "; ".join(f"{x}, {p_text(p)}" for x, p in own.items()),
    )
    military = tests["mil-hdbk-189"]
    rises = {"Laplace": tests["laplace"]["statistic"] > 0, "Lewis-Robinson": tests["laplace"]["statistic"] > 0}
    rises["MIL-HDBK-189"] = (military["statistic"] or 0) < military["degrees_of_freedom"]
    if not finding:
        return f"Repairs show no clear trend as the systems age ({listed})."
    if len(courses := {rises[name] for name in finding}) > 1:
        return f"The tests of a trend disagree, and point opposite ways ({listed}). The rate may rise and fall."
    course = f"come {'more' if courses.pop() else 'less'} often as the systems age"
    if len(finding) == len(own):
        return f"Repairs {course} ({listed})."
    return (
        f"The tests of a trend disagree ({listed}). Only {' and '.join(finding)} find{'s' * (len(finding) == 1)} that "
        f"repairs {course}, so that is not settled."
    )


def _trend(tests: dict[str, Any]) -> list[Any]:
    if tests["laplace"]["statistic"] is None:
        return ["There are too few repairs to test for a trend."]
    lines = [
        [name, *(format_number(tests[key][x], 3) for x in ("statistic", "p_value"))] for key, name in _TRENDS.items()
    ]
    return [
        Table(["test of a constant rate", "statistic", "p"], lines),
        f"{re.sub(r' [(].*[)]', '', trend_verdict(tests))} Only Lewis-Robinson holds if the gaps are not exponential.",
    ]


def is_power_law(family: str, is_repaired_minimally: bool) -> bool:
    return family == "weibull" and is_repaired_minimally


def laws_in(fit: dict[str, Any]) -> dict[str, str]:
    """Name each coefficient that is an activation energy, or the power in an inverse power law."""
    names = {
        "arrhenius": "The activation energy",
        "eyring": "The activation energy",
        "log": "The exponent of the power law",
    }
    owners = "life|rate" if "readings" in fit else "mu|scale"
    form = re.compile(rf"(?:{owners})(\[.*\])?\.(arrhenius|eyring|log)\(([^(),]+)[^()]*\)")
    found = map(form.fullmatch, fit["estimates"])
    is_of_logs = fit["distribution"] not in _ON_THE_REAL_LINE
    return {x[0]: f"{names[x[2]]} for {x[3]}{f' ({x[1][1:-1]})' if x[1] else ''}" for x in found if x and is_of_logs}


def _glosses(fit: dict[str, Any]) -> list[str]:
    """Explain the rows whose names could mislead, or do not say what they are."""
    said = [
        f"{name} is the activation energy, in eV{', with its sign turned' * name.startswith('rate')}."
        if subject.startswith("The activation")
        else f"{name} is the exponent of the power law."
        for name, subject in laws_in(fit).items()
    ]
    if fit["distribution"] == "weibull" and any(name.partition("[")[0] == "rate" for name in fit["estimates"]):
        said.append("rate is 1/scale^shape, as many papers write it. The rate of failure is another thing: the hazard.")
    return said


def costs_and_availability(fit: dict[str, Any]) -> list[str]:
    """Return a sentence for each of the two that the data have."""

    def limits(entry: dict[str, Any], form: Callable[[float], str]) -> str:
        own = (
            entry["lower"] is not None
            and f" ({100 * fit['level']:g}% limits {form(entry['lower'])} to {form(entry['upper'])})"
        )
        return form(entry["value"]) + (own or "")

    last = {row.get("group"): row for row in fit.get("mean_cumulative_cost", ())}
    said = [
        f"By the age of {row['time']:g}, a system's repairs{f' in the group {label}' * bool(label)} had cost "
        f"{limits(row, lambda x: format_number(x, 3))} on average."
        for label, row in last.items()
    ]
    if (own := fit.get("availability")) and own["value"] is not None:
        share = limits(own, lambda x: f"{100 * x:.{max(1 - math.floor(math.log10(100 * max(1 - x, 1e-9))), 1)}f}%")
        said.append(
            f"The systems were up for {share} of the time. An outage lasted {readable(own['mean_downtime'], 3)} on "
            "average, in the unit of the ages."
        )
    return said


def _of_a_fleet(fit: dict[str, Any]) -> list[Any]:
    is_counted = fit["exact_failures"] < fit["failures"]
    untested = "The tests of a trend need the age of each repair. Judge a trend by the limits on the parameters."
    return [*([untested] if is_counted else _trend(fit["trend"])), *costs_and_availability(fit)]


def _freedom(fit: dict[str, Any]) -> str:
    if "degrees_of_freedom" not in fit:
        return ""
    lower, upper = (np.atleast_1d(fit["degrees_of_freedom"][end]) for end in ("lower", "upper"))
    below, above = (", ".join(f"{x:,}" for x in own) for own in (lower, upper))
    said = f"Degrees of freedom: {below} for the lower limit on life, and {above} for the upper."
    if (lower == upper).all():
        return f"{said} A failure stopped the test."
    if fit["scheme"]:
        return said
    return f"{said} The data do not show that a failure stopped the test. If one did, give its --scheme."


def describe_fit(title: str, fit: dict[str, Any], remark: str = "", is_rounded: bool = False) -> list[Any]:
    """From the fit's JSON form, so that the two cannot differ."""
    b10 = {name.replace(B10_LIFE, "B10 life", 1): entry for name, entry in fit["b10_life"].items()}
    table, *notes = table_of_entries(entries := fit["estimates"] | b10, fit, is_rounded)
    without_estimate = max((entry.get("resamples_without_estimate", 0) for entry in entries.values()), default=0)
    how = fit["interval"] if fit["status"] == "converged" else "zero-failure"
    how += " about the MLE" * (fit["method"] == "lindley") + ", one-sided" * (fit["side"] != "both")
    how += f"; {without_estimate:,} resamples had no estimate" * bool(without_estimate)
    hint = "B10 life is the time by which 10% have failed." if b10 else "For B10 life, give --at."
    hint = hint if b10 or "model" in fit else ""
    if "systems" in fit:
        hint = "The quantity repairs(t) is a system's expected number by age t, and mtbf(t) one over their rate then."
    return [
        Heading(title),
        _facts(fit),
        table,
        f"Limits: {how}. {hint}".strip(),
        *filter(None, [remark * (not is_rounded), _freedom(fit)]),
        *notes,
        *_glosses(fit),
        *(_causes(fit) if "causes" in fit else ()),
        *(_lots(fit["lots"], fit["level"]) if "lots" in fit else ()),
        *(_of_a_fleet(fit) if "trend" in fit else ()),
        *_tests(fit.get("tests", [])),
        *_residual_checks(fit.get("residual_checks", {})),
    ]


def describe_batch(title: str, status: np.ndarray, estimates: dict[str, np.ndarray]) -> list[Any]:
    counts = ", ".join(
        f"{count:,} {label}" for label, count in zip(*np.unique(status, return_counts=True), strict=True)
    )
    rows = []
    for name, values in estimates.items():
        found = values[~np.isnan(values)]
        spread = np.quantile(found, [0.05, 0.5, 0.95], method="nearest") if len(found) else [None] * 3
        rows.append([name, *map(format_number, spread)])
    return [
        Heading(f"{title}: {status.size:,} samples ({counts})"),
        Table(["estimates of", "5%", "median", "95%"], rows),
    ]
