"""A study's fields, checked and expanded into cells."""

import dataclasses
import inspect
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxcens.bayes.joint_priors import with_groups_joined
from jaxcens.families import as_family
from jaxcens.families.copulas import DEPENDENCE, Dependent
from jaxcens.families.recipes import counterparts, repaired, untied, without_dependence
from jaxcens.fitting.fit import DEFAULT_SEED, checked_seed
from jaxcens.fitting.order import chains_of
from jaxcens.fitting.procedure import Procedure
from jaxcens.numerics.streams import MAX_REPLICATES
from jaxcens.quantities.conditions import conditions_of, named_estimands
from jaxcens.quantities.names import NamedEstimand
from jaxcens.schemes import SCHEMES, Scheme, as_scheme, list_terms, scheme_kind
from jaxcens.schemes.levels import EachGroup, Levels, term_names
from jaxcens.studies.analyses import knows_the_truth, rests_on_the_scheme, swept, with_the_truth
from jaxcens.studies.controls import Controls, controls_for
from jaxcens.studies.fields import check_cell_count, check_keys, entries_of, sweep
from jaxcens.studies.truths import TRUTH_EXAMPLE, Setting, truths_of
from jaxcens.support.errors import (
    ImpossibleSchemeError,
    InputError,
    located,
    probability,
    whole_number,
)
from jaxcens.support.notation import Call, invoke
from jaxcens.support.symbols import checked_style

DEFAULT_REPLICATES = 10_000
_MOST_FOR_A_PRECISION = 1_000_000
_FIELDS = (
    "seed",
    "replicates",
    "quantities",
    "at",
    "truth",
    "schemes",
    "estimators",
    "controls",
    "relative_error",
    "table",
    "format",
)
_ESTIMATOR_KEYS = (
    "label",
    "distribution",
    "repair",
    "fix",
    "share",
    "errors",
    *list(inspect.signature(Procedure.of).parameters)[:-1],
)


class Analysis(NamedTuple):
    """One estimator in one cell, and what it is asked for, as functions of the fit and of the truth.

    A parameter that the fit shares among parts stands for several of the truth's, and has a true value if they agree.
    """

    label: str
    procedure: Procedure
    requests: tuple[NamedEstimand, ...]
    true_estimands: tuple[tuple[NamedEstimand, ...], ...]


class Cell(NamedTuple):
    """`truth` is the distribution of each group's lives, and `stated` the distribution or regression behind it."""

    truth: Any
    scheme: Scheme
    analyses: tuple[Analysis, ...]
    stated: Any
    outliers: Any = None
    # Its control variates if they were asked for, or the reason why it has none.
    controls: Controls | str | None = None

    @property
    def drawn_from(self) -> Any:
        return self.outliers or self.stated


@dataclasses.dataclass(frozen=True)
class Design:
    seed: int
    replicates: int
    cells: list[Cell]
    table: dict[str, Any] = dataclasses.field(default_factory=dict)
    relative_error: float | None = None


def _of_each_group(given: Mapping[str, Any], impossible: list[InputError] | None) -> list[Scheme]:
    """Combine every scheme of each group with every one of the others. The tables under `each` change together."""
    if "each" in given:
        rest = {label: own for label, own in given.items() if label != "each"}
        if not (isinstance(given["each"], list | tuple) and all(isinstance(one, Mapping) for one in given["each"])):
            raise InputError('each must be a list of tables, such as [{ X = "type2(20,10)", Y = "type2(15,10)" }].')
        return [scheme for one in given["each"] for scheme in _of_each_group({**rest, **one}, impossible)]
    options = []
    for label, own in given.items():
        with located(f"group {label}"):
            entries = own if isinstance(own, list | tuple) else [own]
            options.append([scheme for entry in entries for scheme in schemes_of(entry, impossible)])
    check_cell_count(math.prod(map(len, options)))
    return [EachGroup.of_groups(dict(zip(given, parts, strict=True))) for parts in itertools.product(*options)]


def schemes_of(entry: Any, impossible: list[InputError] | None = None) -> list[Scheme]:
    """A combination that is no scheme is an error, unless there is a list of `impossible` ones to add it to."""
    if not isinstance(entry, Mapping):
        return [as_scheme(entry)]
    if "kind" not in entry:
        raise InputError(f"kind is missing from the keys {', '.join(entry)}. Choose from: {', '.join(SCHEMES)}.")
    if entry["kind"] == EachGroup.name:
        return _of_each_group({label: own for label, own in entry.items() if label != "kind"}, impossible)
    kind = scheme_kind(entry["kind"])
    terms = {key: value for key, value in entry.items() if key != "kind"}
    schemes: list[Scheme] = []
    for values in sweep(terms, (*list_terms(kind), "levels")):
        own = {
            key: values.pop(key)
            for key in ("levels", "stress", "lots")
            if key in values and key not in term_names(kind)
        }
        try:
            if own:
                schemes.append(Levels({"kind": kind, **values}, **own))
            else:
                schemes.append(invoke(kind, Call(kind.name, (), values)))
        except ImpossibleSchemeError as error:
            if impossible is None:
                raise
            impossible.append(error)
    return schemes


def _of_the_truth(request: NamedEstimand, fitted: Any, setting: Setting) -> tuple[NamedEstimand, ...]:
    """Two families may share a parameter's name without sharing its meaning."""
    truth: Any = setting.family
    quantity, same_parts = request.quantity, untied(without_dependence(fitted)) is untied(without_dependence(truth))
    if fitted is truth:
        return (request,)
    if issubclass(fitted, Dependent) and (quantity.kind == "tau" or quantity.argument == DEPENDENCE):
        return (request,) * (getattr(truth, "kind", None) == fitted.kind)
    if quantity.kind in ("parameter", "at"):
        names = counterparts(quantity.argument, fitted, truth) if same_parts else []
        return tuple(dataclasses.replace(request, quantity=dataclasses.replace(quantity, argument=x)) for x in names)
    same_causes = bool(fitted.traits.causes) and fitted.traits.causes == truth.traits.causes
    return (request,) if same_parts or (quantity.kind != "rate" and (same_causes or not quantity.view)) else ()


def _analysis(settings: dict[str, Any], setting: Setting, fields: Mapping[str, Any]) -> Analysis:
    check_keys(settings, _ESTIMATOR_KEYS)
    label = settings.pop("label", None)
    if not isinstance(label, str | None):
        raise InputError(f"label must be text in quotes, not {label!r}.")
    if (repair := settings.pop("repair", None)) is not None:
        family: Any = as_family(settings.get("distribution", setting.family))
        settings["distribution"] = repaired(family.recipe.parts[0] if family.traits.repair else family, repair)
    family, groups = as_family(settings.get("distribution", setting.family)), setting.scheme.group_labels
    if (
        joined := with_groups_joined(family, settings.get("prior"), groups, chains_of(settings.get("order")))
    ) is not family:
        settings["distribution"] = joined
    model = setting.model(*(settings.pop(key, None) for key in ("distribution", "model", "fix", "share", "errors")))
    settings["prior"] = with_the_truth(settings.get("prior"), model, setting)
    procedure = Procedure.of(
        model, **settings, groups=groups, example=setting.example, scheme_of=lambda: setting.scheme
    )
    with located("quantities"):
        at = conditions_of(fields.get("at"), model, is_for_others=True)
        requests = named_estimands(
            fields.get("quantities", getattr(procedure.estimator, "names", model.estimated)),
            model,
            groups,
            at,
            setting.scheme.watches_repairs,
        )
        if not requests:
            raise InputError("the list is empty. Name at least one, or leave the key out for the parameters.")
    true_estimands = tuple(_of_the_truth(one, model.family, setting) for one in requests)
    return Analysis(label or "", procedure, tuple(requests), true_estimands)


def _named(analyses: list[Analysis], key: str | None) -> list[Analysis]:
    """Each by its `key` or else its label, and by whatever tells it from the others that have that too."""
    settings, named = [analysis.procedure.settings() for analysis in analyses], []
    for analysis, own in zip(analyses, settings, strict=True):
        rivals = [other for other in settings if key is None or other[key] == own[key]]
        telling = [text for name, text in own.items() if text and any(other.get(name) != text for other in rivals)]
        label = " ".join([own[key] if key else analysis.label, *telling])
        named.append(analysis if bool(analysis.label) == bool(key) else analysis._replace(label=label))
    return named


def _labelled(analyses: list[Analysis]) -> tuple[Analysis, ...]:
    """Without a label, an estimator is named by its method."""
    labelled = _named(analyses, "method")
    labels = [analysis.label for analysis in labelled]
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"two estimators are both called {label!r}. Give each a label of its own.")
    return tuple(labelled)


def _estimators(fields: Mapping[str, Any]) -> list[tuple[str, Any]]:
    return entries_of({"estimators": "mle", **fields}, "estimators", '[[estimators]] method = "mle"')


def _analyses(fields: Mapping[str, Any], setting: Setting) -> tuple[Analysis, ...]:
    analyses = []
    for place, entry in _estimators(fields):
        with located(place):
            analyses += _named([_analysis(settings, setting, fields) for settings in swept(entry)], None)
    if fields.get("at") and not any(conditions_of(fields["at"], x.procedure.model, True) for x in analyses):
        raise InputError("at gives conditions for a formula, and there is none. Add a model, or leave it out.")
    return _labelled(analyses)


def _all_schemes(fields: Mapping[str, Any], impossible: list[InputError] | None = None) -> list[Scheme]:
    schemes: list[Scheme] = []
    for place, entry in entries_of(fields, "schemes", 'schemes = [{ kind = "type2", n = 20, r = 10 }]'):
        with located(place):
            schemes += schemes_of(entry, impossible)
            check_cell_count(len(schemes))
    return schemes


def possible_schemes(fields: Mapping[str, Any]) -> tuple[list[Scheme], int]:
    """For a search: the schemes, and how many combinations were left out because a term exceeds another."""
    impossible: list[InputError] = []
    if not (schemes := _all_schemes(fields, impossible)):
        raise InputError(f"schemes: no combination is possible. {impossible[0]}")
    return schemes, len(impossible)


def _settings(fields: Mapping[str, Any]) -> list[Setting]:
    """Each truth with each scheme."""
    schemes = _all_schemes(fields)
    settings = []
    for place, entry in entries_of(fields, "truth", TRUTH_EXAMPLE):
        for grouped, alike in itertools.groupby(schemes, lambda scheme: bool(scheme.group_labels)):
            with located(place):
                for truth, scheme in itertools.product(truths_of(entry, grouped), alike):
                    settings.append(Setting.of(truth, scheme))
                    check_cell_count(len(settings))
    return settings


def design_of(fields: Mapping[str, Any]) -> Design:
    check_keys(fields, _FIELDS)
    seed = checked_seed(fields.get("seed", DEFAULT_SEED))
    goal = None if fields.get("relative_error") is None else probability("relative_error", fields["relative_error"])
    usual = _MOST_FOR_A_PRECISION if goal else DEFAULT_REPLICATES
    replicates = whole_number("replicates", fields.get("replicates", usual), 1, MAX_REPLICATES)
    if not isinstance(controlled := fields.get("controls") or False, bool):
        raise InputError(f"controls must be true or false, not {controlled!r}.")
    fields = {key: value for key, value in fields.items() if value is not None}
    cells, analyses, informed = [], {}, any(knows_the_truth(entry) for _, entry in _estimators(fields))
    is_by_scheme = rests_on_the_scheme(_estimators(fields))
    for i, setting in enumerate(_settings(fields)):
        if (kind := (setting.kind, informed and str(setting.truth.parameter_values), is_by_scheme * i)) not in analyses:
            analyses[kind] = _analyses(fields, setting)
        controls = controls_for(setting) if controlled else None
        cells.append(
            cell := Cell(setting.dist, setting.scheme, analyses[kind], setting.truth, setting.outliers, controls)
        )
        for analysis in cell.analyses:
            with located(f"estimator {analysis.label} under {cell.scheme}"):
                analysis.procedure.check(setting.pattern, analysis.requests)
    with located("table"):
        return Design(seed, replicates, cells, checked_style(fields.get("table", {})), goal)
