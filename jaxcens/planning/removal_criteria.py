"""The large-sample criteria of many removal plans at once, without simulation.

A test's information is the sum of ψψᵀ over the failures that it sees, with ψ the gradient of the log hazard (Zheng and
Park 2004). Withdrawn units fail too, unseen, so each failure seen is one of the order statistics of all n, and which
one is a Markov chain. So one table over those order statistics serves every plan.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxcens.data.observations import Time
from jaxcens.families import Family
from jaxcens.families.ranges import POSITIVE
from jaxcens.models.model import Model
from jaxcens.numerics.rules import logit_rule
from jaxcens.planning.appraisal import Question
from jaxcens.planning.criteria import Figures
from jaxcens.quantities.estimand import Estimand
from jaxcens.runtime.compiling import Kernel
from jaxcens.schemes.withdrawing import ProgressiveRule


def _at_nodes(quantity: Estimand, model: Model, truth: Family, size: Array, edges: Array, clocks: Array) -> Any:
    """Logits of the chance that a set has failed, with their weights and times, each outcome's chance and ψ there;
    and the gradients of the targets. An outcome is a failure of unknown cause, or by one cause.
    """
    params = jnp.stack(model.params_of(truth))
    hazards = jnp.clip(-size * truth.log_survival_at(Time.of(clocks)), 1e-17, 40)
    logit, weight = logit_rule([edges, jnp.log(jnp.expm1(hazards))], params.dtype)
    time = truth.time_at_hazard(jax.nn.softplus(logit) / size)

    def log_shares(dist: Any) -> Array:
        return jnp.stack([jnp.zeros_like(logit), *(dist.log_shares_at(time) if dist.traits.causes else ())])

    def logs_and_targets(params: Array) -> tuple[Array, Array, Array]:
        dist = model.at(tuple(params))
        target = quantity.link_value(dist) if quantity.range == POSITIVE else quantity.value(dist)
        logs = dist.log_hazard_at(time) + log_shares(dist)
        return logs, target, jnp.stack([dist.parameter_values[name] for name in model.free])

    unknown = truth.traits.masking if truth.traits.causes else 1.0
    chances = (jnp.exp(log_shares(truth)) * (1 - unknown)).at[0].set(unknown)
    return logit, weight, time.value, chances, *jax.jacfwd(logs_and_targets)(params)


class PlanJudge:
    """Judges other removals for a scheme of the same kind, size and times."""

    def __init__(self, scheme: ProgressiveRule, question: Question) -> None:
        self.n, self.m, self.parts = vars(scheme)["n"], len(scheme.planned), scheme.parts_played
        self.states = self.n if "earliest" in self.parts else self.m
        # The work of judging one plan, in steps of the chain.
        self.steps = self.n * self.states
        early, late = self.parts.get("earliest", -np.inf), self.parts.get("latest", np.inf)
        # Order statistics are evenly spread in this angle, so each panel is about one standard deviation wide.
        edges = 2 * np.log(np.tan(np.linspace(0, np.pi / 2, 3 * math.isqrt(self.n) + 8)[1:-1]))
        clocks = np.array([time for time in (early, late) if np.isfinite(time)], float)
        given = question.procedure.model, question.truth, np.float64(scheme.set_size), edges, clocks
        logit, weight, time, chances, scores, slope, natural = Kernel(
            _at_nodes, question.request.quantity, title="the theory"
        )(*given)
        scores = np.nan_to_num(scores * np.sqrt(chances)[..., None], nan=0, posinf=0, neginf=0)
        a, b = np.arange(1, self.n + 1)[:, None], np.arange(self.n, 0, -1)[:, None]
        density = weight * np.exp(a * special.log_expit(logit) + b * special.log_expit(-logit) - special.betaln(a, b))
        unit = np.sqrt(density.mean(0) @ (scores**2).sum(0))  # so that the time unit cannot spoil the inverses
        self.slope, self.natural, scores = slope / unit, natural / unit, scores / unit
        gains = np.column_stack([np.einsum("oti,otj->tij", scores, scores).reshape(len(time), -1), np.ones(len(time))])
        # What a failure adds if it is awaited without limit, until `latest`, or until `earliest`.
        self.gains = [density @ (gains * (time <= limit)[:, None]) for limit in (np.inf, late, early)]
        ends = np.clip(time, early, late), np.maximum(time - late, 0) * ("least" in self.parts)
        self.ends = [density @ np.where(np.isfinite(x), x, 0) for x in ends]

    def __call__(self, plans: np.ndarray) -> Figures:
        """`plans` has a row of removals for each."""
        n, m, least = self.n, self.m, self.parts.get("least", 0)
        leaving = np.ones((self.states, len(plans)))
        leaving[1:m] += plans.T[:-1]
        running = np.maximum(n + 1 - np.cumsum(leaving, axis=0), 0)
        waiting = np.zeros((self.states + 1, len(plans)))
        waiting[0] = 1
        kinds = (
            slice(0, least),
            slice(least, m),
            slice(m, self.states),
            slice(m - 1, m),
            slice(max(least - 1, 0), least),
        )
        chances = np.zeros((len(kinds), n, len(plans)))
        for failed in range(n):
            seen = waiting[:-1] * running / (n - failed)
            waiting[:-1] -= seen
            waiting[1:] += seen
            for own, ranks in zip(chances, kinds, strict=True):
                own[failed] = seen[ranks].sum(0)
        totals = sum(own.T @ gain for own, gain in zip(chances, self.gains, strict=False))
        size = len(self.slope)
        information = totals[:, :-1].reshape(-1, size, size)  # type: ignore[index]
        determinant = np.linalg.det(information)
        usable = determinant > 1e-13 * np.prod(np.diagonal(information, axis1=1, axis2=2), axis=1)
        covariance = np.linalg.inv(np.where(usable[:, None, None], information, np.eye(size)))
        criteria = (
            covariance @ self.slope @ self.slope,
            np.linalg.det(self.natural) ** 2 / np.where(usable, determinant, 1),
            np.einsum("pij,ij->p", covariance, self.natural.T @ self.natural),
        )
        duration = self.ends[0] @ chances[3] + self.ends[1] @ chances[4]
        natural = self.natural @ covariance @ self.natural.T
        return Figures(*(np.where(usable, x, np.inf) for x in criteria), duration, totals[:, -1], natural)  # type: ignore[index, call-arg, arg-type]
