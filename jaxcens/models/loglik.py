"""The log-likelihood of samples and its derivatives, as users call them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.levels import by_levels, table_of
from jaxcens.data.observations import observations_of
from jaxcens.data.sample import Sample, require_sample
from jaxcens.families import DistributionLike, as_distribution
from jaxcens.families.base import Family
from jaxcens.families.recipes import member_for_groups
from jaxcens.models.exposure import changing_ranks
from jaxcens.models.likelihood import summed_loglik
from jaxcens.models.lots import Marginal
from jaxcens.models.regression import Regression
from jaxcens.numerics import linalg
from jaxcens.numerics.derivatives import Vector, gradient, second_order
from jaxcens.runtime.jitting import jitted
from jaxcens.runtime.settings import broadcasting
from jaxcens.runtime.tracing import is_traced, working_dtype
from jaxcens.support.errors import InputError, warn


def _as_function(dist: Family, sample: Sample) -> tuple[Callable[[Vector], Array], Vector, bool]:
    """The lanes' log-likelihood as a function of the parameters, their values, and whether all groups share them."""
    dist = member_for_groups(dist, sample.groups) if any(sample.groups) else dist
    dtype = working_dtype(dist, sample)
    values, structure = jax.tree.flatten(dist)
    lanes = sample.exact.count.shape[:-1]
    try:
        shape = jnp.broadcast_shapes(lanes, *map(jnp.shape, values))
    except ValueError:
        raise InputError(
            f"parameters of shapes {[jnp.shape(value) for value in values]} do not fit a sample of shape {lanes}. "
            "Give each one value, or one for each group or sample."
        ) from None
    data = observations_of(sample, dtype, dist.traits.real_line, dist.traits.causes).changing_at(changing_ranks(dist))
    # New batch axes come first in public and so last among the lanes.
    data = jax.tree.map(lambda x: x.reshape(*x.shape, *[1] * (len(shape) - len(lanes))), data)
    params = tuple(jnp.broadcast_to(jnp.asarray(value, dtype), shape).T for value in values)
    if isinstance(dist, Marginal) and dist.lots:  # the integral needs exactly one axis after that of the groups
        flat = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (len(x), *shape[::-1])).reshape(len(x), shape[-1], math.prod(shape[:-1])),
            data,
        )

        def by_lots(at: Vector) -> Array:
            return summed_loglik(jax.tree.unflatten(structure, [x.reshape(len(x), -1) for x in at]), flat).reshape(
                at[0].shape
            )

        return by_lots, params, False
    shared = bool(sample.groups) and all(jnp.shape(value)[-1:] in ((), (1,)) for value in values)
    return lambda at: summed_loglik(jax.tree.unflatten(structure, at), data), params, shared


@jitted
def loglik_of_samples(dist: Family, sample: Sample) -> Array:
    function, params, _ = _as_function(dist, sample)
    value = function(params).T
    return value.sum(-1) if sample.groups else value


@jitted
def _score(dist: Family, sample: Sample) -> Array:
    function, params, shared = _as_function(dist, sample)
    value = jnp.stack(gradient(function, params)).T
    return value.sum(-2) if shared else value


@jitted
def _information(dist: Family, sample: Sample) -> Array:
    function, params, shared = _as_function(dist, sample)
    value = -linalg.stack(second_order(function, params)[2]).T
    return value.sum(-3) if shared else value


def derivative_in_coefficients(order: int, regression: Regression, sample: Sample, table: Any = None) -> Array:
    """Of the log-likelihood, in the order of a fit's table. Given the `table` of its levels, a sample needs none."""
    if table is None:
        table = table_of(sample := by_levels(require_sample(sample), regression.formulas.wanted))
    count, sample = (
        len(sample.groups),
        dataclasses.replace(sample, scheme=None, covariates=None, groups=("",) * len(sample.groups)),
    )
    with broadcasting():
        values = regression.values_by_name(design := regression._design_for(table))

        def moved(by: Array) -> Array:
            shifted = {name: x + by[i] for i, (name, x) in enumerate(values.items())}
            return loglik_of_samples(
                Regression._of(regression.formulas, design, shifted).under_levels(table, count), sample
            )

        function: Any = moved
        for _ in range(order):
            function = jax.jacfwd(function)
        return function(jnp.zeros(len(values), working_dtype(regression, sample)))


def one_value_for_each_row(dist: Any, sample: Sample) -> str | None:
    """What is wrong, if a parameter seems meant to have a value for each row of one sample."""
    if not (isinstance(dist, Family) and isinstance(sample, Sample)) or sample.exact.count.ndim > 1:
        return None
    counts = [rows.count for rows in (sample.exact, sample.right, sample.between)]
    sizes = {sum(map(len, counts))} | (set() if is_traced(counts) else {int(sum(map(np.sum, map(np.asarray, counts))))})
    for name, value in dist.parameter_values.items():
        if size := max(sizes.intersection(jnp.shape(value)) - {1}, default=0):
            return (
                f"{name} has {size} values, as many as the sample has rows. They are not matched with the rows: each "
                "would be applied to the whole sample. To give each unit its own value, use jc.log_prob or jc.Censored."
            )
    return None


def loglik(dist: DistributionLike | Regression, sample: Sample) -> Array:
    """Compute a sample's log-likelihood on the time scale, without combinatorial constants, as R and SciPy do.

    Each row adds its count times one of ln f(t) for an exact failure, ln S(t) for a unit still running, and
    ln(S(lower) - S(upper)) for a failure in an interval. A unit that entered late takes off ln S(entry). One that had
    to fail by a limit to be on record takes off ln(1 - S(limit) / S(entry)). See Meeker and Escobar (1998).

    Args:
        dist: A distribution with values, or a `Regression`.
        sample: One sample or a batch.

    Returns:
        One value for each sample. Its groups are added up.

    Examples:
        >>> import jaxcens as jc
        >>> float(jc.loglik(jc.Exponential(scale=1.0), jc.Sample.from_times([1.0, 2.0], failed=[1, 0])))
        -3.0
    """
    if isinstance(dist, Regression):
        return derivative_in_coefficients(0, dist, sample)
    if problem := one_value_for_each_row(dist, sample):
        warn(problem)
    return loglik_of_samples(as_distribution(dist), require_sample(sample))


def score(dist: DistributionLike | Regression, sample: Sample) -> Array:
    """Compute the gradient of `loglik` in the family's own parameters, by automatic differentiation.

    Args:
        dist: A distribution with values, or a `Regression`.
        sample: One sample or a batch.

    Returns:
        The gradient on the last axis, in the order of the parameters. Groups with parameters of their own each have
        one. That of a `Regression` is in its coefficients and other parameters, in the order of a fit's table.

    Examples:
        >>> import jaxcens as jc
        >>> jc.score(jc.Exponential(scale=1.0), jc.Sample.from_times([1.0, 2.0])).tolist()  # Σt / scale² - r / scale
        [1.0]
    """
    if isinstance(dist, Regression):
        return derivative_in_coefficients(1, dist, sample)
    return _score(as_distribution(dist), require_sample(sample))


def observed_information(dist: DistributionLike | Regression, sample: Sample) -> Array:
    """Compute the negative Hessian of `loglik`, by automatic differentiation.

    Args:
        dist: A distribution with values, or a `Regression`.
        sample: One sample or a batch.

    Returns:
        The matrix on the last two axes, each laid out like `score`.

    Examples:
        >>> import jaxcens as jc
        >>> jc.observed_information(jc.Exponential(scale=1.0), jc.Sample.from_times([1.0, 2.0])).tolist()
        [[4.0]]
    """
    if isinstance(dist, Regression):
        return -derivative_in_coefficients(2, dist, sample)
    return _information(as_distribution(dist), require_sample(sample))
