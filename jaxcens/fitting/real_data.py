"""The real-data section of a paper: a censored sample from complete data, and several estimators side by side."""

import dataclasses
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxcens.bayes.base import BayesEstimator
from jaxcens.data.observed import Observed
from jaxcens.data.sample import Sample
from jaxcens.estimators.own import OwnEstimator
from jaxcens.families import FamilyLike, as_family
from jaxcens.fitting.fit import DEFAULT_SEED, fit
from jaxcens.fitting.methods import METHODS, Method
from jaxcens.fitting.result import Fit
from jaxcens.formulas.formulas import formulas_for_any_family
from jaxcens.intervals import INTERVALS
from jaxcens.reading.read import Data, as_sample
from jaxcens.runtime.parallel import on_threads
from jaxcens.schemes import SchemeLike
from jaxcens.schemes.censoring import censored
from jaxcens.support import notation, textfile, user_code
from jaxcens.support.arguments import Texts
from jaxcens.support.errors import InputError, NoEstimateError, UnsuitableIntervalError, look_up
from jaxcens.support.latex import as_latex
from jaxcens.support.tables import FORMAT, MISSING, Displayed, Facts, Heading, Table, format_number, markdown_text

SUFFIXES = (".json", ".tex", ".md", ".txt")


def censor(data: Data, scheme: SchemeLike, seed: int = DEFAULT_SEED) -> Sample:
    """Run a scheme on complete data, as papers do to make a censored sample from a published data set.

    Args:
        data: All n lifetimes: a list, a `Sample`, or anything that `read` takes.
        scheme: The scheme to run.
        seed: Decides which units a progressive scheme withdraws.

    Returns:
        The sample that the scheme would have seen.

    Examples:
        >>> import jaxcens as jc
        >>> int(jc.censor(jc.datasets.bearings(), "progressive-type2(removals=[11,0*11])", seed=1).failures)
        12
    """
    return censored(Observed(as_sample(data)).record, scheme, seed)


def _limits(entry: dict[str, Any]) -> str:
    ends = [
        "unbounded" if end in entry.get("unbounded", ()) and entry[end] is None else format_number(entry[end], 4)
        for end in ("lower", "upper")
    ]
    return MISSING if ends == [MISSING] * 2 else " to ".join(ends)


def _estimate(entry: dict[str, Any]) -> str:
    has_a_median = entry["value"] is None and entry.get("median") is not None
    return f"{MISSING} (median {format_number(entry['median'], 4)})" if has_a_median else format_number(entry["value"])


@dataclasses.dataclass(frozen=True, repr=False)
class SideBySide(Displayed):
    """It prints as a table. `fits` holds each fit's `to_dict`, and `failed` the reason for each that has none."""

    fits: list[dict[str, Any]]
    failed: dict[str, str]

    def to_dict(self) -> dict[str, Any]:
        """As `jaxcens side-by-side --json` prints it."""
        return {"format": FORMAT, "fits": self.fits, "failed": self.failed}

    def _table(self) -> Table:
        """Each estimate stands once, with its kinds of limits below each other."""
        rows = []
        for name in dict.fromkeys(name for one in self.fits for name in one["estimates"]):
            own = [one for one in self.fits if name in one["estimates"]]
            for one, before in zip(own, [None, *own], strict=False):
                entry, interval = one["estimates"][name], one["interval"].replace("none", "")
                is_new = before is None or _label(before) != _label(one)
                numbers = [_estimate(entry), format_number(entry["se"], 4)] if is_new else ["", ""]
                rows.append([name, _label(one), interval, *numbers, _limits(entry)])
        limits = f"{100 * self.fits[0]['level']:g}% limits"
        return Table(["quantity", "estimator", "interval", "estimate", "std. error", limits], rows, 3, is_whole=True)

    def _facts(self) -> dict[str, str]:
        first = self.fits[0]
        priors: dict[str, str] = next((one["prior_in_full"] for one in self.fits if "prior" in one), {})
        facts = {
            "units": f"{first['n']:,}, of which {first['failures']:,} failed",
            "scheme": notation.shortened(first["scheme"] or ""),
            "prior": ", ".join(f"{name} ~ {text}" for name, text in priors.items()),
        }
        return {key: text for key, text in facts.items() if text}

    def _remarks(self) -> list[str]:
        about: dict[str, dict[str, None]] = {}
        for one, name, entry in ((x, *pair) for x in self.fits for pair in x["estimates"].items()):
            if "note" in entry:
                about.setdefault(entry["note"], {})[f"{_label(one)}, {name}"] = None
        notes = [f"{'; '.join(names)}: {note}" for note, names in about.items()]
        warnings = [f"{_label(one)}: {warning}" for one in self.fits for warning in one["warnings"]]
        return list(dict.fromkeys([*(f"{label}: {why}" for label, why in self.failed.items()), *notes, *warnings]))

    def display_blocks(self) -> list[Any]:
        return [
            Heading(f"Estimates for {self.fits[0]['distribution']}"),
            Facts(self._facts()),
            self._table(),
            *self._remarks(),
        ]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the form that the name ends in: .json, .tex, .md or .txt."""
        textfile.check_destination(path, SUFFIXES)
        facts = "; ".join(f"{key}: {text}" for key, text in self._facts().items())
        caption = f"Estimates for {self.fits[0]['distribution']} ({facts})."
        table = self._table()._replace(notes=self._remarks())
        forms = (
            json.dumps(self.to_dict(), indent=1),
            as_latex([(caption, table)], grouped=1),
            f"{markdown_text(caption)}\n\n{table.markdown()}",
            repr(self),
        )
        with textfile.atomic_file(path) as file:
            file.write(forms[SUFFIXES.index(Path(path).suffix.lower())].rstrip("\n") + "\n")


def _label(settings: dict[str, Any]) -> str:
    return " ".join(str(getattr(x, "__name__", x)) for x in (settings["method"], settings.get("loss")) if x)


def _estimators(methods: list[Any], losses: list[Any], prior: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each method's class and its settings; a Bayes method's once for each loss."""
    for method in methods:
        is_own = callable(method) or user_code.is_reference(method)
        kind = OwnEstimator if is_own else look_up("method", notation.parse(method).name, METHODS)
        if issubclass(kind, BayesEstimator):
            yield from ((kind, {"method": method, "prior": prior, "loss": loss}) for loss in losses or [None])
        else:
            yield kind, {"method": method}


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def side_by_side(
    family: FamilyLike,
    sample: Data,
    methods: Method | Sequence[Method],
    intervals: Texts = (),
    losses: Texts = (),
    **options: Any,
) -> SideBySide:
    """Fit one sample by several methods, and put the estimates in one table.

    Args:
        family: The family to fit.
        sample: One sample, or anything that `read` takes.
        methods: The estimators.
        intervals: Each method is shown with every one of these that it has.
        losses: Each Bayes method is shown under every one of these.
        **options: The other options of `fit`.

    Returns:
        The table, with each fit in `fits` and the reason for each that has no estimate in `failed`.

    Examples:
        >>> import jaxcens as jc
        >>> table = jc.side_by_side(jc.Exponential, [1, 2, 3, 6], ["mle", "amle"], intervals="wald")
        >>> [one["method"] for one in table.fits]
        ['mle', 'amle']
    """
    methods, intervals, losses = _listed(methods), _listed(intervals), _listed(losses)
    formulas = formulas_for_any_family(options.get("model"), options.get("stress"))
    sample, prior = as_sample(sample, family := as_family(family), formulas), options.pop("prior", None)
    if not (estimators := list(_estimators(methods, losses, prior))):
        raise InputError("there is no method. Name at least one, such as mle.")
    names = {text: notation.build("interval", text, INTERVALS).name for text in intervals}
    if unused := [text for text in intervals if all(names[text] not in kind.intervals for kind, _ in estimators)]:
        raise InputError(f"none of these methods has the interval {unused[0]}. Leave it out, or add a method that has.")
    if (prior or losses) and not any("loss" in settings for _, settings in estimators):
        raise InputError("a prior or a loss needs a Bayes method. Add one, such as quadrature.")
    fits: list[Fit] = []
    errors: dict[str, Exception] = {}

    def added(settings: dict[str, Any], interval: str | None) -> bool:
        try:
            fits.append(fit(family, sample, interval=interval, **settings, **options))
        except NoEstimateError as error:
            errors[_label(settings)] = error
        except UnsuitableIntervalError as error:
            errors[f"{_label(settings)}, {interval}"] = error
            return False
        return True

    for kind, settings in estimators:
        if not sum(added(settings, text) for text in intervals if names[text] in kind.intervals):
            added(settings, None)
    if not fits:
        raise list(errors.values())[-1]
    return SideBySide(list(on_threads(Fit.to_dict, fits)), {label: str(error) for label, error in errors.items()})
