"""A family, a method and an interval, checked against each other. Fits and studies run the same procedure."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxcens.bayes.base import BayesEstimator
from jaxcens.bayes.lindley import Lindley
from jaxcens.bayes.losses import Loss
from jaxcens.bayes.model_priors import priors_for
from jaxcens.data.observations import Observations
from jaxcens.estimators.base import DataPattern, Estimate, Estimator, Experiment, Summary
from jaxcens.estimators.maximum_likelihood import MaximumLikelihood
from jaxcens.estimators.own_numbers import OfSamples, OwnNumbers
from jaxcens.families.base import LONG_SEARCH_COST
from jaxcens.families.degradation.base import errors_of
from jaxcens.fitting.lots import check_quantities
from jaxcens.fitting.methods import METHODS, estimator_of, methods_that_serve
from jaxcens.fitting.order import Chain, chains_of, ordered_pairs, restricted, truncated, with_flat_defaults
from jaxcens.fitting.systems import check_model
from jaxcens.intervals import INTERVALS, IntervalMethod, no_failures
from jaxcens.intervals.base import Inference
from jaxcens.intervals.choosing import estimands_of
from jaxcens.intervals.own import OwnLimits
from jaxcens.intervals.predicted import predictions
from jaxcens.intervals.summaries import of_named_lots, summaries
from jaxcens.models.model import Model
from jaxcens.models.status import Status, over_groups, unless
from jaxcens.numerics.clusters import TOLERANCE
from jaxcens.quantities.conditions import named_estimand
from jaxcens.quantities.estimand import Estimand
from jaxcens.quantities.names import NamedEstimand
from jaxcens.runtime.parallel import block_size, next_power_of_two
from jaxcens.support import notation, user_code
from jaxcens.support.errors import InputError, UnsuitableIntervalError, probability, unknown

SIDES = ("both", "lower", "upper")
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Procedure:
    model: Model
    estimator: Estimator = dataclasses.field(metadata=_STATIC)
    interval_method: IntervalMethod = dataclasses.field(metadata=_STATIC)
    level: float = 0.95
    side: str = dataclasses.field(default="both", metadata=_STATIC)
    # The numbers of its priors, and its loss, once `as_data` has taken them out of the estimator.
    prior_values: Any = None
    given_loss: Loss | None = None
    # Any order restrictions, and for the MLE the estimands of each two neighbours in them.
    order: tuple[Chain, ...] = dataclasses.field(default=(), metadata=_STATIC)
    ordered: tuple[tuple[Estimand, ...], ...] = ()

    @classmethod
    def of(
        cls,
        model: Model,
        method: Any = "mle",
        interval: Any = None,
        level: float = 0.95,
        side: str = "both",
        prior: Any = None,
        loss: Any = None,
        optimizer: Any = None,
        order: Any = None,
        groups: Sequence[str] = (),
        example: Callable[[], Observations] | None = None,
        scheme_of: Callable[[], Any] | None = None,
    ) -> "Procedure":
        chains, pairs = chains_of(order), ordered_pairs(chains_of(order), model, groups)
        estimator = estimator_of(method, model, prior, loss, optimizer, groups, example, scheme_of)
        if chains and isinstance(estimator, BayesEstimator):
            priors = priors_for(model, with_flat_defaults(prior, chains, model), groups, scheme_of)
            if estimator.loss.is_balanced:
                raise InputError(
                    "a balanced loss mixes in the MLE, which need not keep to the order. Use another loss."
                )
            estimator, pairs = dataclasses.replace(estimator, priors=truncated(priors, chains)), ()
        elif chains and not estimator.maximises:
            raise InputError(f"{estimator} cannot keep to an order. Use mle, quadrature, importance or nuts.")
        made = cls(model, estimator, INTERVALS[estimator.intervals[0]](), order=chains, ordered=pairs)
        return made.with_interval(interval, level, side, groups)

    def with_interval(
        self, interval: Any, level: float | None = None, side: str | None = None, groups: Sequence[str] = ()
    ) -> "Procedure":
        """A user's own function for limits needs the labels of the `groups`."""
        if callable(interval) or user_code.is_reference(interval):
            function = interval if callable(interval) else user_code.load_function(interval, groups=len(groups))
            limits: IntervalMethod = OwnLimits(OfSamples(function, tuple(groups)))
        else:
            limits = self.interval_method if interval is None else notation.build("interval", interval, INTERVALS)
        if limits.name not in (*self.estimator.intervals, OwnLimits.name):
            others = [name for name, method in METHODS.items() if limits.name in method.intervals]
            raise InputError(
                f"{self.estimator} has no {limits.name} interval. Choose from {', '.join(self.estimator.intervals)}, "
                f"or use one of the methods {', '.join(others)}."
            )
        level, side = self.level if level is None else probability("level", level), self.side if side is None else side
        if side not in SIDES:
            raise unknown("side", side, SIDES)
        if side != "both" and (level <= 0.5 or limits.name == "hpd"):
            raise InputError("a one-sided limit needs a level above 0.5, and equal-tailed in place of hpd.")
        if isinstance(limits, OwnLimits):
            limits = limits.at_level(level if side == "both" else 2 * level - 1)
        return dataclasses.replace(self, interval_method=limits, level=level, side=side)

    def for_one_sample(self) -> "Procedure":
        return dataclasses.replace(
            self, estimator=self.estimator.for_one_sample(), interval_method=self.interval_method.for_one_sample()
        )

    def thorough(self) -> "Procedure | None":
        if self.estimator.maximises and (finer := self.model.with_more_nodes()):
            return dataclasses.replace(self, model=finer)
        estimator = self.estimator.thorough()
        return None if estimator is None else dataclasses.replace(self, estimator=estimator)

    def as_data(self) -> "Procedure":
        """Make the numbers of its priors and its loss data, so that others like it can share its kernel."""
        if not isinstance(estimator := self.estimator, BayesEstimator):
            return dataclasses.replace(self, model=self.model.as_data())
        values, priors = (
            tuple(one.numbers for one in estimator.priors),
            (one.without_numbers() for one in estimator.priors),
        )
        plain, model = dataclasses.replace(estimator, priors=tuple(priors), loss=Loss()), self.model.as_data()
        return dataclasses.replace(self, model=model, estimator=plain, prior_values=values, given_loss=estimator.loss)

    def in_a_kernel(self) -> "Procedure":
        """Undoes `as_data`, with the traced numbers."""
        if not isinstance(estimator := self.estimator, BayesEstimator):
            return self
        pairs = zip(estimator.priors, self.prior_values, strict=True)
        priors = tuple(prior.with_numbers(values) for prior, values in pairs)
        estimator = dataclasses.replace(estimator, priors=priors, loss=self.given_loss or Loss())
        return dataclasses.replace(self, estimator=estimator)

    @property
    def loss(self) -> Loss:
        return getattr(self.estimator, "loss", Loss())

    @property
    def tail(self) -> Any:
        """The chance with which each limit may miss."""
        return (1 - self.level) / (2 if self.side == "both" else 1)

    @property
    def takes_padded_schemes(self) -> bool:
        return self.estimator.takes_padded_schemes and not isinstance(self.interval_method, OwnLimits)

    @property
    def takes_shortened_schemes(self) -> bool:
        return self.takes_padded_schemes and self.interval_method.takes_shortened_schemes

    @property
    def title(self) -> str:
        limits = f" with {self.interval_method.name} limits" if self.interval_method.cost else ""
        return f"{self.model.family.name} by {self.estimator}{limits}"

    def _why_no_prediction(self, pattern: DataPattern) -> str | None:
        if not (pattern.is_simulated and pattern.scheme):
            return "is for studies of predictors. For real data, use predict"
        if self.model.family.traits.degradation:
            return "is among lives that a test has cut short, and this test sees readings"
        if self.model.lots or pattern.repairs:
            return "is among independent units that fail once, so it cannot go with lots or repairs"
        if self.model.changing_ranks:
            return "needs the stress to come, which here rests on failures to come"
        if isinstance(self.estimator, Lindley) or self.interval_method.name == "exact" or self.loss.weight:
            return "needs the quantiles of the future. Use mle, quadrature or a sampler"
        return None

    def check(self, pattern: DataPattern, requests: Sequence[NamedEstimand]) -> None:
        """Refuse what cannot work on such data, and say what can."""
        estimator, quantities = self.estimator, [request.quantity for request in requests]
        check_model(self.model, self.interval_method.name, pattern, quantities)
        check_quantities(self.model, pattern, requests)
        for request in (x for x in requests if x.quantity.kind == "failure"):
            if reason := self._why_no_prediction(pattern):
                raise InputError(f"{request.name} {reason}.")
        if reason := estimator.objection(self.model, pattern):
            serving = ", ".join(methods_that_serve(self.model, estimator, pattern))
            raise InputError(f"{estimator} cannot be used here: {reason}. These methods can: {serving}.")
        if reason := self.interval_method.refusal(self.model, estimator, pattern, quantities):
            raise UnsuitableIntervalError(f"the interval {self.interval_method} cannot be used here: {reason}.")
        if isinstance(estimator, OwnNumbers):
            known = [named_estimand(name, self.model, estimator.own.groups).quantity for name in estimator.names]
            for request in (x for x in requests if x.quantity not in known and not self.holds(x.quantity)):
                raise InputError(
                    f"{estimator} gives {', '.join(estimator.names)}, and no {request.name}. Ask for those."
                )
        if isinstance(estimator, BayesEstimator):
            for request in requests:
                estimator.loss.check(request.name, request.quantity)

    @property
    def fitting_cost(self) -> float:
        """Its work on one lifetime, beside the tuned MLE's."""
        return self.estimator.cost * self.model.cost

    @property
    def cost(self) -> float:
        refit = self.model.cost / (self.model.family.traits.starts if self.interval_method.large_sample else 1)
        return self.fitting_cost + self.interval_method.cost * min(self.estimator.cost, 10) * refit

    @property
    def breadth(self) -> float:
        """The values that it holds at once for each lifetime, beside the tuned MLE's. This sizes blocks."""
        if self.interval_method.cost or self.model.cost >= LONG_SEARCH_COST:  # one slow lane holds up its whole block
            return self.cost
        return (self.estimator.cost if self.estimator.is_broad else 1) * min(self.model.family.traits.cost, 2)

    def lanes(self, units: int) -> int:
        """The resamples, nodes, draws or chains of one replicate that a GPU works on at once."""
        return self.estimator.lanes(self.model) * self.interval_method.lanes(units)

    def block_on_a_gpu(self, units: int) -> int:
        """A first guess, which is halved if the compiler finds that it needs too much memory."""
        lanes = self.lanes(units)
        roomy = block_size(max(units * self.breadth, 4 * lanes), "gpu")
        return max(roomy, next_power_of_two(self.estimator.least_lanes / lanes))

    @property
    def bayes_settings(self) -> dict[str, Any]:
        if not isinstance(self.estimator, BayesEstimator):
            return {}
        priors = self.estimator.priors
        return {
            "prior": {
                name: x.text for one in priors for name, x in ({one.name: one} if one.text else one.named()).items()
            },
            "prior_in_full": {name: x.in_full for one in priors for name, x in one.named().items()},
            "loss": str(self.estimator.loss),
        }

    def settings(self) -> dict[str, str]:
        """Short texts for all in which two procedures can differ."""
        bayes, model = self.bayes_settings, self.model
        return {
            "method": str(self.estimator),
            "distribution": self.model.family.name,
            **({"errors": f"{errors} errors"} if (errors := errors_of(model.family)) == "lognormal" else {}),
            "fix": ",".join(f"{name}={notation.write_value(value)}" for name, value in model.held.items()),
            "share": ",".join(f"shared {name}" for name in model.shared),
            "model": "; ".join(model.design.formulas.texts),
            "prior": ",".join(f"{name}={text}" for name, text in bayes.get("prior", {}).items()),
            "loss": bayes.get("loss", ""),
            "interval": str(self.interval_method),
            "level": f"{100 * self.level:g}%",
            "side": "" if self.side == "both" else self.side,
            "order": ",".join(self.order_texts),
        }

    @property
    def order_texts(self) -> list[str]:
        return ["<".join(chain) for chain in self.order]

    def within_the_order(self, data: Observations, estimate: Estimate) -> Estimate:
        return restricted(self.model, self.ordered, data, estimate) if self.ordered else estimate

    def holds(self, quantity: Estimand) -> bool:
        """Tell whether this is a parameter or coefficient that the model holds fixed."""
        return quantity.kind == "parameter" and quantity.argument in self.model.held

    def estimate(self, data: Observations, experiment: Experiment) -> Estimate:
        return self.estimator.estimate(self.model, data, experiment)

    def if_accurate(self, data: Observations, estimate: Estimate, tolerance: float = TOLERANCE) -> Estimate:
        """An estimate that the lots' quadrature is too coarse for has not converged, so `thorough` takes it up."""
        if not (self.model.lots and self.estimator.maximises):
            return estimate
        error = self.model.quadrature_error(data, estimate.params, estimate.loglik)
        is_coarse = ~(error < tolerance / 2) & (self.model.with_more_nodes() is not None)
        status = unless(estimate.status, (is_coarse, Status.NOT_CONVERGED))
        return estimate._replace(status=status, accuracy=(jnp.full(error.shape, self.model.design.nodes), error))

    def inference(self, data: Observations, experiment: Experiment, quantities: Sequence[Estimand] = ()) -> Inference:
        return Inference(estimands_of(self.model, quantities, data), self.estimator, data, experiment)

    def summarise(
        self, data: Observations, experiment: Experiment, estimate: Estimate, quantities: Sequence[Estimand]
    ) -> list[Summary]:
        """The lanes are (replicate) or (group, replicate). If one group has no estimate, none has."""
        return self.under_losses(data, experiment, estimate, quantities, [self.loss])[0]

    def under_losses(
        self,
        data: Observations,
        experiment: Experiment,
        estimate: Estimate,
        quantities: Sequence[Estimand],
        losses: Sequence[Loss],
        shared: Any = None,
    ) -> list[list[Summary]]:
        """`summarise` for each of several losses, from one posterior. A bootstrap's resamples may be `shared`."""
        tail: Any = jnp.asarray(self.tail, data.dtype)
        found: dict[Estimand, Summary] = {}
        for quantity in quantities:
            if self.holds(quantity):
                value = self.model.held[quantity.argument]
                found[quantity] = Summary(value, jnp.zeros((), data.dtype), value, value, median=value)
        wanted = [quantity for quantity in dict.fromkeys(quantities) if quantity not in found]
        bayes = isinstance(self.estimator, BayesEstimator)
        if isinstance(self.estimator, OwnNumbers):
            found |= {x: self.estimator.summary_of(x, self.model, data, estimate) for x in wanted}
        elif wanted and (not bayes or isinstance(self.estimator, Lindley)):
            kinds = [(_summariser(q), len(q.pair or ()), getattr(q.argument, "among", None)) for q in wanted]
            inside = self.within_the_order(data, estimate)
            for kind in dict.fromkeys(kinds):
                part = [q for q, own in zip(wanted, kinds, strict=True) if own == kind]
                inference = self.inference(data, experiment, part)._replace(shared=shared)
                found |= zip(part, kind[0](inference, estimate, self.interval_method, tail), strict=True)
                if self.ordered:
                    moved = zip(part, kind[0](inference, inside, INTERVALS["none"](), tail), strict=True)
                    found |= {quantity: _reaching(found[quantity], own, inside.status) for quantity, own in moved}
        each = [dict(found) for _ in losses]
        if wanted and isinstance(self.estimator, BayesEstimator):
            how = self.interval_method.name, 1 - 2 * tail
            posterior = self.estimator.summarise(self.model, data, estimate, wanted, how, losses)
            for quantity, own in zip(wanted, posterior, strict=True):
                of_mle = {
                    name: getattr(found[quantity], name) for name in ("se", "lower", "upper") if quantity in found
                }
                for under_one, summary in zip(each, own, strict=True):
                    under_one[quantity] = summary._replace(**of_mle)
            if any(loss.is_balanced for loss in losses):
                mles = self._maximum_likelihood(data, experiment, wanted)
                for under_one, loss in zip(each, losses, strict=True):
                    under_one |= {q: _balanced(under_one[q], mle, loss) for q, mle in mles.items() if loss.is_balanced}
        status = over_groups(estimate.status) if len(data.lanes) == 2 else estimate.status
        lanes = self.model.lanes_of_results(data)

        def finished(found: dict[Estimand, Summary]) -> list[Summary]:
            if wanted and isinstance(self.interval_method, OwnLimits):
                found |= self.interval_method.put_into({x: found[x] for x in wanted}, self.model, data)
            found = {
                quantity: _blanked(summary, status, data.lanes if quantity.kind == "failure" else lanes)
                for quantity, summary in found.items()
            }
            if self.side != "both":
                found |= self._one_sided({quantity: found[quantity] for quantity in wanted}, data, tail)
            return [found[quantity] for quantity in quantities]

        return list(map(finished, each))

    def _maximum_likelihood(
        self, data: Observations, experiment: Experiment, quantities: list[Estimand]
    ) -> dict[Estimand, Summary]:
        plain = Procedure(self.model, MaximumLikelihood(), INTERVALS["none"]())
        found = plain.summarise(data, experiment, plain.estimate(data, experiment), quantities)
        return dict(zip(quantities, found, strict=True))

    def _one_sided(self, found: dict[Estimand, Summary], data: Observations, tail: float) -> dict[Estimand, Summary]:
        without_failures = no_failures.applies(self.model, data) and not isinstance(self.estimator, BayesEstimator)
        without_failures = without_failures and not isinstance(self.interval_method, OwnLimits)
        worst, better = no_failures.worst_and_best(self.model, data, tail) if without_failures else (None, None)
        sided = {}
        for quantity, summary in found.items():
            lower, upper, allowed = summary.lower, summary.upper, quantity.range
            if worst is not None and better is not None:
                edge, none = quantity.value(worst), summary.status == Status.NO_FAILURES
                rises = quantity.value(better) >= edge
                lower = jnp.where(none, jnp.where(rises, edge, allowed.lowest), lower)
                upper = jnp.where(none, jnp.where(rises, allowed.highest, edge), upper)
            if self.side == "lower":
                sided[quantity] = summary._replace(
                    lower=lower, upper=jnp.where(jnp.isnan(lower), lower, allowed.highest)
                )
            else:
                sided[quantity] = summary._replace(
                    lower=jnp.where(jnp.isnan(upper), upper, allowed.lowest), upper=upper
                )
        return sided


def _summariser(quantity: Estimand) -> Any:
    return predictions if quantity.kind == "failure" else of_named_lots if quantity.lots else summaries


def _reaching(free: Summary, inside: Summary, status: Any) -> Summary:
    """Return the estimate that is `inside` an order, with the `free` one's limits widened to take it in."""
    lower, upper = jnp.minimum(free.lower, inside.value), jnp.maximum(free.upper, inside.value)
    return free._replace(value=inside.value, lower=lower, upper=upper, status=unless(status, (True, inside.status)))


def _balanced(bayes: Summary, mle: Summary, loss: Loss) -> Summary:
    return bayes._replace(value=loss.balanced(bayes.value, mle.value), status=unless(bayes.status, (True, mle.status)))


def _blanked(summary: Summary, overall: Any, lanes: tuple[int, ...]) -> Summary:
    """NaN for all that has no meaning. A quantity without an estimate of its own may still have limits."""
    status = jnp.broadcast_to(unless(overall, (True, summary.status)), lanes)
    usable = (overall == Status.CONVERGED) & (status != Status.NOT_CONVERGED)
    numbers = {
        name: jnp.where(usable, getattr(summary, name), jnp.nan)
        for name in ("se", "lower", "upper", "median", "without_estimate")
    }
    value = jnp.where(status == Status.CONVERGED, summary.value, jnp.nan)
    flags = {name: usable & getattr(summary, name) for name in ("doubtful", "noisy", "irregular")}
    return Summary(value=value, status=status, **flags, **numbers)
