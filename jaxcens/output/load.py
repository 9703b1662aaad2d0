"""`load`: saved fits and studies, back from JSON."""

import dataclasses
import os
from typing import Any

import numpy as np

from jaxcens.bayes.joint_priors import ALL, JEFFREYS
from jaxcens.bayes.losses import LOSSES
from jaxcens.data.calendars import calendar_of
from jaxcens.data.covariates import Covariates
from jaxcens.data.levels import at_levels, with_details_of
from jaxcens.data.record import DETAILS, Record
from jaxcens.data.sample import Sample, sample_of
from jaxcens.data.usage import Usage
from jaxcens.families import built_in
from jaxcens.fitting.fit import fit
from jaxcens.fitting.methods import METHODS
from jaxcens.fitting.result import Fit
from jaxcens.intervals import INTERVALS
from jaxcens.schemes import SCHEMES, as_scheme
from jaxcens.schemes.levels import Levels
from jaxcens.studies.fields import check_format
from jaxcens.studies.result import Study
from jaxcens.support.errors import InputError, located
from jaxcens.support.textfile import read_json


def _scheme(text: str) -> Any:
    if text.partition("(")[0] not in (*SCHEMES, "by-group") or ".py" in text:
        raise InputError(f"it was observed under your own rule, {text}. Give that too: scheme=.")
    return as_scheme(text)


def _record(saved: dict[str, Any]) -> Record:
    """Under formulas, a row's group is its level."""
    data, levels = saved["data"], saved["data"].get("levels")
    labels = ("",) * len(set(data["group"])) if levels else tuple(saved["groups"])
    lower = [-np.inf if limit is None else limit for limit in data["lower"]]
    upper = [np.inf if limit is None else limit for limit in data["upper"]]
    columns = (np.array(values, float) for values in (lower, upper, data["count"]))
    entry = data["entry"] and np.array(data["entry"], float)
    right_truncation = data.get("right_truncation") and np.array(
        [np.inf if x is None else x for x in data["right_truncation"]]
    )
    cause, causes = data.get("cause") and np.array(data["cause"], float), tuple(data.get("causes", ()))
    marks = {"entry": entry, "right_truncation": right_truncation, "cause": cause, "causes": causes}
    if "system" in data:
        marks |= {"system": np.array(data["system"], float), "systems": tuple(data["systems"])}
    marks |= {
        name: np.array(data[name], float)
        for name in ("specimen", "cost", "downtime", "value", "side", "age", "vague")
        if name in data
    }
    marks |= {name: str(data.get("labels", {}).get(name, "")) for name in ("time_label", "value_label", "unit_noun")}
    if "usage" in data:
        text, log_rates, *ends = data["usage"]
        marks["usage"] = Usage(str(text), tuple(map(float, log_rates)), *(np.inf if x is None else x for x in ends))
    marks["specimens"] = tuple(data.get("specimens", ()))
    if data.get("ago") is not None:
        marks |= {"ago": np.array(data["ago"], float).reshape(len(lower)), "calendar": calendar_of(data["calendar"])}
    return Record(*columns, np.array(data["group"], int), labels, **marks)  # type: ignore[call-arg, arg-type, misc]


def _sample(saved: dict[str, Any], record: Record, scheme: Any) -> Sample:
    sample, labels = sample_of(record), record.labels
    if levels := saved["data"].get("levels"):
        values = {name: np.array(x, float) for name, x in levels["values"].items()}
        table = Covariates(values, tuple((name, tuple(x)) for name, x in levels["labels"].items()))
        sample = at_levels(sample, table, len(labels))
        if scheme is None and levels["schemes"]:
            scheme = Levels.of_parts(list(map(_scheme, levels["schemes"])), table)
    if scheme is None and saved["scheme"] is None:
        return sample
    scheme = as_scheme(scheme) if scheme else _scheme(saved["scheme"])
    case = np.float64(scheme.stopping_cases.index(saved["stopped_by"]))
    return scheme.remembered_in(dataclasses.replace(sample, stop=np.float64(saved["stop"]), case=case))


def _fit(saved: dict[str, Any], own: dict[str, Any]) -> Fit:
    if "data" not in saved:
        raise InputError("this fit was printed without its data. Save it with fit.save(path), or with --out.")
    # A file of results must never be able to run code, so whatever was the user's own has to be given again.
    # Theirs may have the name of a family that has been built in since.
    is_built_in = getattr(built_in(saved["distribution"]), "survival_formula", None) == saved["survival"]
    if "family" not in own and not is_built_in:
        raise InputError(
            f"it was fitted with your own family, {saved['distribution']}. Give that too: family=, or --dist."
        )
    if "method" not in own and (saved["method"].partition("(")[0] not in METHODS or ".py" in saved["method"]):
        raise InputError(f"it was fitted with your own method, {saved['method']}. Give that too: method=.")
    if "interval" not in own and (saved["interval"].partition("(")[0] not in INTERVALS or ".py" in saved["interval"]):
        raise InputError(f"it was fitted with your own limits, {saved['interval']}. Give that too: interval=.")
    if "prior" not in own and (
        ".py" in str(saved.get("prior")) or saved.get("prior", {}).get(ALL, JEFFREYS) != JEFFREYS
    ):
        raise InputError("it was fitted with your own prior. Give that too: prior=.")
    if "loss" not in own and saved.get("loss", "squared").partition("(")[0] not in LOSSES:
        raise InputError(f"it was fitted with your own loss, {saved['loss']}. Give that too: loss=.")
    if "loss" not in own and ".py" in str(saved.get("loss")):
        raise InputError("a saved fit cannot name a file to run.")
    same = ("method", "prior", "loss", "interval", "level", "side", "seed", "model", "stress", "at", "order", "errors")
    settings = {key: saved.get(key) for key in same}
    settings |= {"family": saved["distribution"], "fix": saved["fixed"], "share": saved["shared"]}
    sample = _sample(saved, record := _record(saved), own.pop("scheme", None))
    arguments: dict[str, Any] = settings | own
    found = fit(sample=sample, **arguments)
    found.solution.document = {key: value for key, value in saved.items() if key != "data"}
    found.solution.may_have_lost_dates = "ago" not in saved["data"]
    found.solution.time_label = record.time_label
    if record.value is not None:  # so that the units and the measure keep their names
        names = {x: getattr(record, x) for x in ("specimens", "time_label", "value_label", "unit_noun")}
        found.solution.source = found.solution.observed.source = dataclasses.replace(found.solution.record, **names)
    if any(getattr(record, name) is not None for name in DETAILS):
        found.solution.observed.record = with_details_of(record, found.sample)
    return found


def load_fit(path: str, own: dict[str, Any]) -> Fit:
    """Load a fit. A family of the user's `own` serves only where the file has none that is built in."""
    with located(path):
        saved = read_json(path)
        if not (isinstance(saved, dict) and "survival" in saved):
            raise InputError("this is not a saved fit. The command fit saves one with --out.")
    is_needed = getattr(built_in(str(saved.get("distribution"))), "survival_formula", None) != saved["survival"]
    return load(path, **{key: x for key, x in own.items() if key != "family" or is_needed})  # type: ignore[return-value]


def load(path: str | os.PathLike[str], **own: Any) -> Fit | Study:
    """Load what `Fit.save`, `Study.save` or `--out FILE.json` wrote.

    A fit keeps its saved table, and is fitted again so that it can answer new questions. Loading never runs a file.

    Args:
        path: The JSON file.
        **own: Any code of your own that the fit used, given again as `family`, `scheme`, `method`, `interval`, `prior`
            or `loss`.

    Returns:
        The fit or the study.

    Examples:
        >>> import tempfile, jaxcens as jc
        >>> fit = jc.fit(jc.Exponential, [1, 2, 3, 6], interval="wald")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.json")
        ...     round(jc.load(f"{folder}/fit.json").estimate("scale"), 6)
        3.0
    """
    with located(str(path)):
        saved = read_json(path)
        try:
            check_format(saved)
            if "rows" in saved:
                loaded: Fit | Study = Study(saved["rows"], saved["cells"], saved["seed"], {}, saved.get("table", {}))
            else:
                loaded = _fit(saved, own)
            repr(loaded)
        except InputError:
            raise
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"this is not a whole saved fit or study: {error!r}.") from None
    return loaded
