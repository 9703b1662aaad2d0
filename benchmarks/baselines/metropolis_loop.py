"""The Bayes estimates of own-family.toml by a hand-written sampler: a compiled Metropolis chain for each replicate.

It uses every core, and prints its seconds for the whole paper and the mean estimate of theta in the first cell. The
time is scaled up from a tenth of the replicates. It leaves out compiling and the paper's other two estimators.
"""

import itertools
import time

import numba
import numpy as np

KEPT, DISCARDED, REPLICATES, IN_THE_PAPER = 5000, 500, 100, 1000


@numba.njit(fastmath=True)
def simulated(n, planned, limit):
    """Return the failure times under alpha = 2 and theta = 1, and the units that are withdrawn at each."""
    times, withdrawn, hazard = np.empty(len(planned)), np.empty(len(planned)), 0.0
    for i, removal in enumerate(planned):
        hazard += np.random.exponential() / n
        times[i] = -np.log(-np.log2(1 - np.exp(-hazard) / 2))
        withdrawn[i] = n - 1 if i == len(planned) - 1 else removal * (times[i] < limit)
        n -= 1 + withdrawn[i]
    return times, withdrawn


@numba.njit(fastmath=True)
def log_posterior(log_alpha, log_theta, times, withdrawn):
    theta, divisor = np.exp(log_theta), -np.expm1(-log_alpha)
    value = 4 * log_alpha - 2 * np.exp(log_alpha) + 2 * log_theta - 2 * theta
    value += len(times) * (log_theta + np.log(log_alpha / divisor))
    for i, t in enumerate(times):
        exponent = log_alpha * np.exp(-theta * t)
        value -= theta * t + exponent
        if withdrawn[i]:
            value += withdrawn[i] * np.log(-np.expm1(-exponent) / divisor)
    return value


@numba.njit(fastmath=True)
def chain(times, withdrawn):
    """Return draws of alpha, theta, and the reliability and the hazard at 0.5."""
    a, b, draws = 0.7, 0.0, np.empty((4, KEPT))
    height = log_posterior(a, b, times, withdrawn)
    for i in range(-DISCARDED, KEPT):
        along = np.random.normal()
        next_a, next_b = a + 0.7 * along, b + 0.15 * along + 0.25 * np.random.normal()
        proposed = log_posterior(next_a, next_b, times, withdrawn)
        if height - proposed < np.random.exponential():
            a, b, height = next_a, next_b, proposed
        if i >= 0:
            theta = np.exp(b)
            exponent = a * np.exp(-theta / 2)
            draws[:, i] = np.exp(a), theta, np.expm1(-exponent) / np.expm1(-a), theta * exponent / np.expm1(exponent)
    return draws


@numba.njit(parallel=True)
def estimates(n, planned, limit, replicates):
    """For each replicate and quantity: the mean, two LINEX estimates, and the HPD limits."""
    found, held = np.empty((replicates, 4, 5)), int(0.95 * KEPT)
    for r in numba.prange(replicates):
        times, withdrawn = simulated(n, planned, limit)
        draws = chain(times, withdrawn)
        for q in range(4):
            x = np.sort(draws[q])
            first = np.argmin(x[held:] - x[:-held])
            below, above = -np.log(np.exp(-2 * x).mean()) / 2, np.log(np.exp(2 * x).mean()) / 2
            found[r, q] = x.mean(), below, above, x[first], x[first + held]
    return found


if __name__ == "__main__":
    sizes = itertools.product(((40, 20), (40, 32), (80, 40), (80, 64)), (0, 0.5, 0.999), (0.5, 1.5))
    cells = [(float(n), (n - m) * np.eye(m)[int(place * m)], limit) for (n, m), place, limit in sizes]
    estimates(*cells[0], 2)
    began = time.perf_counter()
    each = [estimates(*cell, REPLICATES) for cell in cells]
    print((time.perf_counter() - began) * IN_THE_PAPER / REPLICATES, each[0][:, 1, 0].mean())
