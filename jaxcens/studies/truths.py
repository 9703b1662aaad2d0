"""The truth of a study or a plan, and the model that is fitted to the tests which it gives."""

import itertools
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern
from jaxcens.families import FAMILIES, Family, as_distribution, as_family
from jaxcens.families.causes import EVERY_CAUSE
from jaxcens.families.degradation.base import (
    ERRORS,
    LIFE,
    errors_of,
    form_for_readings,
    held_beside_life,
    in_form,
    known_beforehand,
)
from jaxcens.families.recipes import for_causes, for_groups, reported_values, with_tied
from jaxcens.families.systems import System
from jaxcens.fitting.result import Fit
from jaxcens.formulas.design import Design
from jaxcens.formulas.formulas import formulas_for_any_family, formulas_of
from jaxcens.formulas.stress import life_parameter
from jaxcens.models.building import check_sharing, formula_model, model_of_groups
from jaxcens.models.lots import Marginal
from jaxcens.models.model import Model
from jaxcens.models.regression import Regression, formulas_in
from jaxcens.runtime.settings import own_settings
from jaxcens.schemes import Scheme
from jaxcens.schemes.catalogue.hybrid import Complete
from jaxcens.schemes.catalogue.inspections import Inspected
from jaxcens.schemes.levels import covariates_under
from jaxcens.simulation.contaminated import Contaminated
from jaxcens.simulation.drawing import draw_observations, on_test
from jaxcens.studies.fields import check_keys, sweep
from jaxcens.support import notation
from jaxcens.support.errors import InputError, finite_number, located, warn
from jaxcens.support.textfile import read_json
from jaxcens.support.user_code import resolved

TRUTH_EXAMPLE = 'truth = { distribution = "weibull", shape = 1, scale = 1 }'


def _with_errors(family: Any, errors: Any) -> Any:
    if errors is not None and family.traits.degradation != "path":
        raise InputError(f"errors are those of a path's readings, and {family.name} has none. Leave them out.")
    return family if errors is None else family.with_errors(errors)


def _of_saved_fit(path: Any) -> Any:
    with located(str(path)):
        saved = read_json(resolved(path))
        if not isinstance(saved, dict) or not isinstance(values := saved.get("parameters"), dict):
            raise InputError("this is not a fit. Save one with: jaxcens fit DATA --out fit.json")
        if ".py" in str(saved.get("distribution")):
            raise InputError("a saved fit cannot name a file to run.")
        family = _with_errors(with_tied(as_family(saved.get("distribution")), values), saved.get("errors"))
        if not saved.get("model"):
            return family(**values)
        parameters = {name: values.pop(name) for name in family.parameters if name in values}
        return Regression(family, saved["model"], values, stress=saved.get("stress"), **parameters)


def _regressions(family: type[Family], entry: Mapping[str, Any]) -> list[Regression]:
    check_keys(entry, ("distribution", "model", "stress", "coefficients", *family.parameters))
    if not isinstance(coefficients := entry.get("coefficients"), Mapping):
        raise InputError('a model needs coefficients, such as { "scale.intercept" = 9, "scale.log(volts)" = -2 }.')
    if nested := [name for name, x in coefficients.items() if isinstance(x, Mapping) and "." not in name]:
        raise InputError(f'put each coefficient\'s whole name in quotes, as in "{nested[0]}.intercept" = 9.')
    parameters = {name: entry[name] for name in family.parameters if name in entry}
    return [
        Regression(family, entry.get("model", ()), own, stress=entry.get("stress"), **values)
        for values in sweep(parameters)
        for own in sweep(coefficients)
    ]


class WithOutliers(NamedTuple):
    """A truth, a `share` of whose units come from another."""

    clean: Any
    outliers: Any
    share: float

    def __str__(self) -> str:
        return f"{self.clean} with {self.share:g} of {self.outliers}"


def _with_outliers(entry: Mapping[str, Any], grouped: bool) -> list[WithOutliers]:
    """The outliers are like the clean units, but for the keys beside `share`; or else of another `distribution`."""
    clean, changes = {key: x for key, x in entry.items() if key != "contamination"}, entry["contamination"]
    found = []
    for truth in truths_of(clean, grouped):
        with located("contamination"):
            if not (isinstance(changes, Mapping) and "share" in changes and len(changes) > 1):
                raise InputError("give its share and what differs, as in { share = 0.1, scale = 10 }.")
            own = {key: x for key, x in changes.items() if key != "share"}
            if "distribution" not in own and isinstance(truth, Regression):
                steady = {name: x for name, x in truth.parameter_values.items() if name not in truth.coefficients}
                own = clean | steady | own | {"coefficients": truth.coefficients | own.get("coefficients", {})}
            elif "distribution" not in own:
                own = {"distribution": type(truth)} | reported_values(truth) | own
            for outliers, one in itertools.product(truths_of(own, grouped), sweep({"share": changes["share"]})):
                if not 0 <= (share := finite_number("share", one["share"])) < 1:
                    raise InputError(f"share must be from 0 to below 1, not {share:g}.")
                found.append(WithOutliers(truth, outliers, share))
    return found


def truths_of(entry: Any, grouped: bool) -> list[Any]:
    """Distributions or regressions. If the scheme is `grouped`, a parameter's list has a value for each group."""
    if isinstance(entry, Mapping) and isinstance(entry.get("contamination"), Mapping | str):
        return _with_outliers(entry, grouped)
    if isinstance(entry, Fit):
        entry.solution.require_one("a truth")
        entry = entry.distribution
    elif isinstance(entry, str | os.PathLike) and str(entry).lower().endswith(".json"):
        entry = _of_saved_fit(entry)
    if not isinstance(entry, Mapping):
        truth = entry if isinstance(entry, Regression) else as_distribution(entry)
        return [jax.tree.map(lambda value: np.asarray(value, float), truth)]
    if "distribution" not in entry:
        names = {name for family in FAMILIES.values() for name in family.parameters}
        check_keys(entry, ("distribution", "model", "stress", "coefficients", *names))
        raise InputError(f"distribution is missing. Write, for example: {TRUTH_EXAMPLE}")
    family = with_tied(as_family(entry["distribution"]), entry)
    if family.traits.degradation:
        family, entry = _with_errors(family, entry.get("errors")), {k: x for k, x in entry.items() if k != "errors"}
    if family.traits.causes == (EVERY_CAUSE,):
        raise InputError("a truth must name its causes, as in competing(seal=weibull,wear=weibull).")
    if entry.keys() & {"model", "stress", "coefficients"} - family.parameters.keys():
        return _regressions(family, entry)
    check_keys(entry, ("distribution", "each", *family.parameters))
    values = {key: value for key, value in entry.items() if key != "distribution"}
    swept = list(sweep(values, tuple(family.parameters) if grouped else ()))
    for one in swept:
        check_keys(one, tuple(family.parameters))
    return [truth for one in swept for truth in truths_of(family(**one), grouped)]


def described(truth: Any, scheme: Scheme | None = None) -> dict[str, Any]:
    """For a result. A stress that the scheme sets is told with the scheme."""
    if isinstance(truth, WithOutliers):
        clean, other = described(truth.clean, scheme), described(truth.outliers, scheme)
        if other["distribution"] == clean["distribution"]:
            other = {
                key: x for key, x in other.items() if key == "distribution" or not np.array_equal(x, clean.get(key, ()))
            }
        return clean | {"contamination": truth.share, "outliers": notation.write(other.pop("distribution"), other)}
    if isinstance(truth, System):
        return {"distribution": str(truth)}
    found = {"distribution": truth.name}
    if isinstance(truth, Regression):
        found["model"] = "; ".join(truth.formulas.texts)
        if truth.formulas.stress and not getattr(scheme, "stress", None):
            found["stress"] = str(truth.formulas.stress)
    if masking := formulas_in(truth).family.traits.masking:
        found["masking"] = masking
    if (errors := errors_of(formulas_in(truth).family)) not in (None, ERRORS[0]):
        found["errors"] = errors
    return found | reported_values(truth)


class Setting(NamedTuple):
    """A truth under a scheme. `dist` is the distribution of each group's lives.

    Any `outliers` are among those lives, but no part of the truth.
    """

    truth: Any
    scheme: Scheme
    dist: Any
    outliers: WithOutliers | None = None

    @classmethod
    def _with_outliers(cls, truth: WithOutliers, scheme: Scheme) -> "Setting":
        clean, other = cls.of(truth.clean, scheme), cls.of(truth.outliers, scheme)
        if scheme.takes_readings:
            raise InputError("contamination replaces a unit's life, and this test sees readings. Leave it out.")
        if scheme.watches_repairs or any(x.dist.traits.causes or isinstance(x.dist, Marginal) for x in (clean, other)):
            raise InputError("contamination replaces a unit's one life, so it cannot go with causes, lots or repairs.")
        if other.dist.traits.real_line != clean.dist.traits.real_line:
            raise InputError(
                "the outliers and the clean units must both have positive lives, or both be on the real line."
            )
        dist = Contaminated(clean.dist, other.dist, np.asarray(truth.share))
        return cls(clean.truth, clean.scheme, dist, truth._replace(clean=clean.truth))

    @classmethod
    def of(cls, truth: Any, scheme: Scheme) -> "Setting":
        if isinstance(truth, WithOutliers):
            return cls._with_outliers(truth, scheme)
        with own_settings():
            truth, scheme, dist = on_test(truth, scheme)
        for warning in formulas_in(truth).warnings(covariates_under(scheme)):
            warn(warning)
        return cls(truth, scheme, jax.tree.map(np.asarray, dist))

    @property
    def formulas(self) -> Any:
        return self.truth.formulas if isinstance(self.truth, Regression) else None

    @property
    def family(self) -> type[Family]:
        return formulas_in(self.truth).family

    @property
    def kind(self) -> Any:
        """Settings of one kind are fitted by the same models."""
        levels = jax.tree.flatten(covariates_under(self.scheme))
        values = tuple(x.tobytes() for x in levels[0])
        return self.family, self.formulas, self.scheme.group_labels, levels[1], values, str(self._known(self.family))

    def _known(self, family: Any) -> dict[str, Any]:
        """Return the values that a degradation model cannot estimate, and so takes from the truth."""
        values = self.truth.parameter_values
        names = [*known_beforehand(family)]
        if self.formulas and family.traits.degradation and family.name == self.family.name:
            names += held_beside_life(self.family, [x.parameter for x in self.formulas.formulas])
        return {name: values[name] for name in names if name in values}

    @property
    def pattern(self) -> DataPattern:
        scheme, groups = self.scheme, len(self.scheme.group_labels)
        if scheme.watches_repairs:
            return DataPattern(False, False, True, groups, scheme, repairs=True, is_simulated=True)
        if scheme.takes_readings:
            return DataPattern(False, False, False, groups, scheme, is_simulated=True)
        units = scheme.units_on_test / (groups or 1)
        parts = scheme.group_schemes or [scheme]
        return DataPattern(
            not scheme.hides_failures,
            scheme.keeps_order,
            False,
            groups,
            scheme,
            units,
            is_simulated=True,
            has_intervals=scheme.hides_failures,
            is_inspected=all(isinstance(part, Inspected) for part in parts),
            is_censored=not all(isinstance(part, Complete) for part in parts),
        )

    def example(self) -> Observations:
        """Draw one test. It is meant to be traced for its shapes."""
        dist = jax.tree.map(jnp.asarray, self.dist)
        return draw_observations(self.scheme, jnp.zeros(2, jnp.uint32), jnp.arange(1), dist, dist.traits.real_line)[0]

    def coefficients_of(self, model: Model) -> dict[str, Any] | None:
        """Return the truth's value of each name that a model of its own reports, or None if it has no formulas."""
        return self.truth.values_by_name(model.design) if self.formulas else None

    def model(
        self, family: Any = None, formulas: Any = None, fix: Any = None, share: Any = None, errors: Any = None
    ) -> Model:
        """By default of the truth's family, with the truth's formulas."""
        family, own = self.family if family is None else as_family(family), self.formulas
        if family.traits.causes and not self.family.traits.causes:
            raise InputError(f"{family.name} needs causes, and the truth has none.")
        share = [] if share is None else share if isinstance(share, list | tuple) else [share]
        if family.traits.causes:
            family = for_causes(family, self.family.traits.causes, self.family.traits.masking)
        family = with_tied(family, share)
        if formulas is None and own:
            life = rf"^{life_parameter(self.family)}\b"
            formulas = own.texts if family is self.family else [re.sub(life, "life", text) for text in own.texts]
        if bool(family.traits.degradation) != bool(self.scheme.takes_readings):
            raise InputError(
                f"{family.name} cannot be fitted to what a test of {self.family.name} sees. Choose its like."
            )
        family = _with_errors(family, errors or (errors_of(family) and errors_of(self.family)))
        if family.traits.degradation:
            is_repeated = not (self.scheme.group_schemes or [self.scheme])[0].destructive  # type: ignore[attr-defined]
            parsed = formulas_for_any_family(formulas)
            family = in_form(form_for_readings(family, is_repeated, parsed and parsed.lot), stretched=False)
            is_stretched = bool(parsed and any(x.parameter == LIFE for x in parsed.formulas))
            known = {
                x: value for x, value in self._known(family).items() if is_stretched or x in known_beforehand(family)
            }
            fix = {**known, **fix} if isinstance(fix, Mapping) else fix or known
        if (formulas := formulas_of(family, formulas, own.stress if own and formulas else None)) is None:
            return model_of_groups(for_groups(family, groups := self.scheme.group_labels), fix, share, len(groups))
        check_sharing(formulas, share)
        table, horizon = covariates_under(self.scheme), 1.0
        if formulas.stress and formulas.stress.kind == "ramp":
            with own_settings():
                horizon = float(self.dist.time_at_hazard(np.ones(1)).value.max())
        return formula_model(Design.of(formulas, table), table, len(self.scheme.group_labels) or 1, fix, horizon)
