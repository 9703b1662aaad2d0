"""A gamma-process study as a statistician would write it with SciPy: one test at a time, on every core."""

import json
import multiprocessing
import sys
import time

import numpy as np
from scipy import optimize, special

UNITS, TIMES = 15, 0.25 * np.arange(17)
RATE, POWER, DISPERSION = 2.0, 1.0, 0.07


def minus_loglik(logs, moves):
    rate, power, dispersion = np.exp(logs)
    shape = rate * np.diff(TIMES**power) / dispersion
    return -((shape - 1) * np.log(moves) - moves / dispersion - shape * logs[2] - special.gammaln(shape)).sum()


def one_test(seed):
    shape = RATE * np.diff(TIMES**POWER) / DISPERSION
    moves = np.random.default_rng(seed).gamma(shape, DISPERSION, (UNITS, len(shape)))
    start = np.log([moves.sum(1).mean() / TIMES[-1], 1.0, moves.var() / moves.mean()])
    found = optimize.minimize(minus_loglik, start, (moves,), method="BFGS")
    return np.r_[np.exp(found.x), np.sqrt(np.diag(found.hess_inv))]


if __name__ == "__main__":
    count = int(sys.argv[1])
    with multiprocessing.Pool() as pool:
        pool.map(one_test, range(64))
        began = time.perf_counter()
        estimates = np.array(pool.map(one_test, range(count)))[:, :3]
        rate = count / (time.perf_counter() - began)
    print(json.dumps({"rate": rate, "mean": estimates.mean(0).tolist(), "sd": estimates.std(0).tolist()}))
