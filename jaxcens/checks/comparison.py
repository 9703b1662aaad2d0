"""`compare`: fit several families to one sample and rank them."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxcens.checks.goodness import STATISTICS, goodness_of_fit
from jaxcens.checks.simpler import against_the_simpler
from jaxcens.checks.wear_candidates import Candidate, wear_candidates
from jaxcens.data.observed import Observed
from jaxcens.data.sample import Sample, has_readings, has_repairs, sample_of
from jaxcens.families import COMMON, FAMILIES, Family, FamilyLike, as_family
from jaxcens.families.composite import Composite
from jaxcens.families.recipes import repaired, reported_values
from jaxcens.families.virtual_age import REPAIRED
from jaxcens.fitting.fit import DEFAULT_SEED, checked_seed, fit, with_zeros_settled
from jaxcens.fitting.result import Fit
from jaxcens.fitting.wear import CLAIMS, SIGNIFICANT
from jaxcens.fitting.wear_residuals import residual_checks
from jaxcens.formulas.formulas import formulas_for_any_family
from jaxcens.quantities.conditions import named_estimands
from jaxcens.quantities.names import B10_LIFE
from jaxcens.reading.read import Data, as_sample
from jaxcens.runtime.parallel import on_threads
from jaxcens.support.arguments import Conditions, Texts
from jaxcens.support.errors import InputError, NoEstimateError, look_up, warn, whole_number
from jaxcens.support.exporting import Tabulated
from jaxcens.support.progress import activity
from jaxcens.support.tables import FORMAT, MISSING, Heading, Table, format_number, plain

if TYPE_CHECKING:
    import pandas

_CRITERIA = {"loglik": "loglik", "aic": "AIC", "delta_aic": "above best", "aicc": "AICc", "bic": "BIC", "hqic": "HQIC"}


def _line(row: dict[str, Any]) -> list[str]:
    tests = [row.get(name) or {"statistic": None, "p_value": None} for name in STATISTICS]
    return [
        row["distribution"],
        str(row["parameters"]),
        *(MISSING if row[key] is None else f"{row[key]:.2f}" for key in _CRITERIA),
        *(format_number(t["statistic"], 3) + (f" ({t['p_value']:.3f})" if t["p_value"] else "") for t in tests),
        *map(format_number, row.get("b10_life", {}).values()),
    ]


def _simpler_test(row: dict[str, Any]) -> str:
    test = row["against_simpler"]
    return test.get("note") or (
        f"{row['distribution']} against {test['family']}: likelihood ratio {test['statistic']:.2f}, p = "
        f"{test['p_value']:.3f} from {test['resamples']:,} simulated tests. A small p-value speaks for the former."
    )


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Tabulated):
    """Families in order of AIC. It prints as a table.

    Attributes:
        rows: a dict for each family. One that could not be fitted has its `status` and `reason`.
        fits: the fit of each family that has one, by name.
        groups: if it was asked for, the rows of each group alone, by its label.
    """

    sample: Sample
    rows: list[dict[str, Any]]
    fits: dict[str, Fit]
    seed: int
    groups: dict[str, list[dict[str, Any]]] = dataclasses.field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """As `jaxcens compare --json` prints it."""
        counts = {"n": int(self.sample.n), "failures": int(self.sample.failures)}
        return {"format": FORMAT, **counts, "seed": self.seed, "families": self.rows} | (
            {"groups": self.groups} if self.groups else {}
        )

    def _records(self) -> list[dict[str, Any]]:
        own = [{"group": label} | row for label, rows in self.groups.items() for row in rows]
        return [*own, *self.rows]

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        return pandas.json_normalize(self.rows).set_index("distribution")

    def display_blocks(self) -> list[Any]:
        fitted = [row for row in self.rows if row["status"] == "converged"]
        lines = list(map(_line, fitted))
        header = ["family", "parameters", *_CRITERIA.values(), "A-D (p)", "C-vM (p)", "K-S (p)"]
        header += [name.replace(B10_LIFE, "B10", 1) for name in fitted[0].get("b10_life", ())]
        schemes = dict.fromkeys(
            f"p-values from simulating and refitting under {row['scheme']}." for row in fitted if row.get("scheme")
        )
        if has_readings(self.sample):
            return self._of_readings(fitted, header, lines)
        if has_repairs(self.sample):
            kept = len(header) - len(fitted[0].get("b10_life", ())) - len(STATISTICS)
            return [
                Heading(f"Models by AIC, for {self.sample.failures:,.0f} repairs"),
                Table(["model", *header[1:kept]], [line[:kept] for line in lines]),
                "An AIC within about 2 of the best fits as well. A plain family is under minimal repair.",
                *(f"{row['distribution']}: {row['reason']}" for row in self.rows if row not in fitted),
            ]
        return [
            Heading(f"Families by AIC, for {self.sample.n:,.0f} units with {self.sample.failures:,.0f} failures"),
            Table(header, lines),
            "An AIC within about 2 of the best fits as well. A small p-value speaks against the family.",
            *schemes,
            *(_simpler_test(row) for row in fitted if "against_simpler" in row),
            *dict.fromkeys(row["note"][0].upper() + row["note"][1:] for row in fitted if row.get("note")),
            *(f"{row['distribution']}: {row['reason']}" for row in self.rows if row not in fitted),
            *self._of_each_group(header),
        ]

    def _of_readings(self, fitted: list[dict[str, Any]], header: list[str], lines: list[list[str]]) -> list[Any]:
        first = 2 + len(_CRITERIA)

        def doubted(row: dict[str, Any]) -> str:
            return ", ".join(name for name, test in row["residual_checks"].items() if test["p_value"] < SIGNIFICANT)

        header, *lines = ([*line[:5], line[6], *line[first + len(STATISTICS) :]] for line in (header, *lines))
        lines = [[*line, doubted(row) or "none"] for line, row in zip(lines, fitted, strict=True)]
        failing = [name for name in CLAIMS if any(name in doubted(row) for row in fitted)]
        return [
            Heading(f"Models by AIC, for {self.sample.exact.count.sum():,.0f} readings of {self.sample.n:,.0f} units"),
            Table(["model", *header[1:], "checks failed"], lines),
            "An AIC within about 2 of the best fits as well. Models that fit alike may still differ in life.",
            *(f"{name}: the residuals speak against the claim that {CLAIMS[name]}." for name in failing),
            *dict.fromkeys(row["note"][0].upper() + row["note"][1:] for row in fitted if row.get("note")),
            *(f"{row['distribution']}: {row['reason']}" for row in self.rows if row not in fitted),
        ]

    def _of_each_group(self, header: list[str]) -> list[Any]:
        rows = [(label, row) for label, own in self.groups.items() for row in own]
        lines = [[label, *_line(row)] for label, row in rows if row["status"] == "converged"]
        reasons = [f"{label}, {row['distribution']}: {row['reason']}" for label, row in rows if "reason" in row]
        return [Heading("Families by AIC in each group alone"), Table(["group", *header], lines, 2), *reasons] * bool(
            rows
        )


def _penalties(size: int, units: float) -> dict[str, float]:
    """Return what each criterion adds to -2 ln L. AICc and HQIC do not exist for the very smallest samples."""
    return {
        "aic": 2 * size,
        "aicc": 2 * size * units / (units - size - 1) if units > size + 1 else math.nan,
        "bic": size * math.log(units),
        "hqic": 2 * size * math.log(math.log(units)) if units > math.e else math.nan,
    }


def _observations(found: Fit) -> float:
    """Count the units, or the readings that have a density."""
    rows = found.solution.record if has_readings(found.sample) else None
    if rows is None:
        return float(found.sample.n)
    return float(rows.count[(rows.lower > 0) | (found.solution.family.traits.degradation == "path")].sum())


def _judged(candidate: Candidate, resamples: int, options: dict[str, Any]) -> tuple[dict[str, Any], Fit | None]:
    family, sample, options = candidate.family, candidate.sample, options | candidate.options
    row: dict[str, Any] = {"distribution": family.name + candidate.remark}
    options["fix"] = {name: x for name, x in options["fix"].items() if name in family.parameters}
    try:
        found = fit(family, sample, interval="log-wald", **options)
    except (InputError, NoEstimateError) as error:
        return row | {"status": getattr(error, "status", "invalid-data"), "reason": str(error)}, None
    model = found.solution.model
    row["distribution"] = found.solution.family.name + candidate.remark
    if resamples and found.solution.family.traits.starts > 1:
        row["against_simpler"] = against_the_simpler(found, resamples)
    size = model.size(len(sample.groups) or 1)
    if found.solution.conditions or (
        has_readings(sample) and not model.needs_conditions and not model.reported_groups(sample.groups)
    ):
        lives = named_estimands(B10_LIFE, model, (), found.solution.conditions)
        row["b10_life"] = {name: summary.value for name, (_, summary) in found.solution.columns(lives).items()}
    row |= {
        "status": found.status,
        "parameters": size,
        "estimates": reported_values(found.distribution),
        "loglik": found.loglik,
    }
    row |= {name: penalty - 2 * found.loglik for name, penalty in _penalties(size, _observations(found)).items()}
    if has_readings(sample):
        return plain(row | {"residual_checks": residual_checks(found.solution), "note": candidate.note or None}), found
    try:
        return plain(row | goodness_of_fit(found, resamples)), found
    except InputError as error:
        return plain(row | {"note": str(error)}), found


def _with_repairs(families: list[type[Family]] | None, repair: Texts) -> Iterator[type[Family]]:
    kinds = [repair] if isinstance(repair, str) else repair or ["minimal", *REPAIRED]
    for family in families or [FAMILIES["weibull"]]:
        is_plain = not (issubclass(family, Composite) or family.traits.real_line or family.traits.has_ends)
        # An exponential does not age, so no repair can change it.
        yield from (repaired(family, kind) for kind in kinds) if is_plain and family.name != "exponential" else [family]
    if not families and "minimal" in kinds:
        yield from (FAMILIES["exponential"], FAMILIES["gompertz"], FAMILIES["log-linear"])


def _each_group(sample: Sample) -> Iterator[tuple[str, Sample]]:
    """Yield each group as a sample of its own, under its own scheme if it had one."""
    record, schemes = Observed(sample).record, sample.scheme.group_schemes if sample.scheme else ()
    for g, label in enumerate(sample.groups):
        own = dataclasses.replace(record.take(record.group == g).ungrouped(), covariates=None)
        yield label, schemes[g].observe_record(own) if schemes else sample_of(own)


def compare(
    sample: Data,
    families: FamilyLike | Sequence[FamilyLike] | None = None,
    *,
    model: Texts | None = None,
    stress: str | None = None,
    at: Conditions | None = None,
    resamples: int = 999,
    zero_below: float | None = None,
    seed: int = DEFAULT_SEED,
    repair: Texts = (),
    each_group: bool = False,
    fix: Mapping[str, float] | None = None,
    threshold: float | None = None,
    start: float | None = None,
    errors: str | None = None,
) -> Comparison:
    """Fit several families by maximum likelihood, test their fit, and rank them.

    The ranking is by AIC = 2k - 2 ln L, for k estimated parameters (Akaike 1974). BIC = k ln n - 2 ln L counts all n
    units, and so do AICc (Hurvich and Tsai 1989) and HQIC (Hannan and Quinn 1979).

    Args:
        sample: One sample, or anything that `read` takes.
        families: Classes or names, or "all". By default they are the nine most used.
        model: A formula for every family, as for `fit`.
        stress: How a variable changes with time, as for `fit`.
        at: The conditions under which to show each family's B10 life.
        resamples: How many tests to simulate for the p-values. 0 leaves them out.
        zero_below: Read each failure at time 0 as a failure before this time.
        seed: The seed of those simulated tests.
        repair: For repairable systems, the kinds of repair to try with each family. By default they are all four,
            with the Weibull, beside the exponential, the Gompertz and the log-linear under minimal repair.
        each_group: Also fit and rank the families in each group alone. Their rows are then in `groups`.
        fix: Known parameters, which are held in each family that has them.
        threshold: For measurements, as for `fit`. By default every built-in degradation model is then tried.
        start: For measurements, as for `fit`.
        errors: For measurements, the errors of each path. By default a destructive test tries both kinds.

    Returns:
        The families in order of AIC, with a row and a fit for each.

    Examples:
        >>> import jaxcens as jc
        >>> list(jc.compare(jc.datasets.bearings(), ["exponential", "weibull"], resamples=0).fits)
        ['weibull', 'exponential']
    """
    formulas = formulas_for_any_family(model, stress)
    listed = COMMON if families is None else families if isinstance(families, list | tuple) else [families]
    chosen = dict.fromkeys(as_family(family) for name in listed for family in (FAMILIES if name == "all" else [name]))
    by_cause = [family for family in chosen if family.traits.causes]
    if (sample := as_sample(sample, next(iter(by_cause), None), formulas)).batch_shape:
        raise InputError("compare takes one sample, not a batch. Take one with samples[i].")
    if has_repairs(sample) or repair:
        chosen = dict.fromkeys(_with_repairs(list(chosen) if families else None, repair))
    if sample.causes and 0 < len(by_cause) < len(chosen):
        other = next(family for family in chosen if not family.traits.causes)
        raise InputError(
            f"the likelihood of {by_cause[0].name} is of times and causes, and that of {other.name} of times alone, so "
            "they cannot be ranked together. Compare competing families with each other, or give --cause none."
        )
    sample, resamples, seed = (
        with_zeros_settled(Observed(sample), None, zero_below).sample,
        whole_number("resamples", resamples, 0, 10**7),
        checked_seed(seed),
    )
    if each_group and (formulas or len(sample.groups) < 2 or has_repairs(sample) or has_readings(sample)):
        raise InputError("--each-group needs the lives of two groups or more, and no formula. Name a --group column.")
    options: dict[str, Any] = {"model": model, "stress": stress, "at": at, "seed": seed, "fix": dict(fix or {})}
    options |= {"threshold": threshold, "start": start, "errors": errors}

    def candidates(own: Sample) -> list[Candidate]:
        if has_readings(own):
            return list(wear_candidates(own, list(chosen) if families not in (None, "all", ["all"]) else None, options))
        return [Candidate(family, own, {}) for family in chosen]

    known = {name for one in candidates(sample) for name in one.family.parameters}
    for name in fix or ():
        look_up("parameter to fix", name, dict.fromkeys(known))

    def ranked(own: Sample) -> list[tuple[dict[str, Any], Any]]:
        judged, tried = [], candidates(own)
        with activity("families", len(tried)) as advance:
            for pair in on_threads(lambda one: _judged(one, resamples, options), tried):
                judged.append(pair)
                advance(1)
        judged.sort(key=lambda pair: pair[0].get("aic", math.inf))
        return [
            (row | ({"delta_aic": row["aic"] - judged[0][0]["aic"]} if found else {}), found) for row, found in judged
        ]

    judged = ranked(sample)
    if (
        (formulas or at or has_readings(sample) or threshold is not None)
        and judged
        and all(row["status"] == "invalid-data" for row, _ in judged)
    ):
        raise InputError(judged[0][0]["reason"])
    if not judged or judged[0][1] is None:
        raise NoEstimateError(f"no family could be fitted. {judged[0][0]['reason'] if judged else ''}")
    best = judged[0][1]
    for warning in best.solution.model.design.formulas.warnings(best.sample.covariates, best.solution.conditions):
        warn(warning)
    groups = {label: [row for row, _ in ranked(own)] for label, own in _each_group(sample)} if each_group else {}
    fits = {row["distribution"]: found for row, found in judged if found}
    return Comparison(sample, [row for row, _ in judged], fits, seed, groups)
