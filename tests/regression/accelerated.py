"""The data and the independent likelihood that the tests of regression share."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, stats

MOTORS = Path(__file__).parents[2] / "examples" / "data" / "motors.csv"
FRAME = pd.read_csv(MOTORS)
MODEL = "life ~ arrhenius(temp,C)"
SLOPE = "scale.arrhenius(temp,C)"
TRUTH = {
    "distribution": "weibull",
    "model": MODEL,
    "shape": 2.0,
    "coefficients": {"scale.intercept": -14.0, SLOPE: 0.65},
}
LEVELS = [{"temp": 60, "n": 25}, {"temp": 80, "n": 15}, {"temp": 100, "n": 10}]


def arrhenius(celsius):
    return 11604.518 / (np.asarray(celsius) + 273.15)


def weibull_loglik(shape, log_scale, frame=FRAME):
    law = stats.weibull_min(shape, scale=np.exp(log_scale))
    return np.where(frame.status == 1, law.logpdf(frame.time), law.logsf(frame.time)).sum()


def maximum(function, start):
    """The point and the value."""
    found = optimize.minimize(lambda x: -function(x), start, method="BFGS", jac="3-point", options={"gtol": 1e-8})
    return found.x, -found.fun


def motors_loglik(x, temp=130):
    """In ln shape, ln scale at that temperature, and the slope."""
    return weibull_loglik(np.exp(x[0]), x[1] + x[2] * (arrhenius(FRAME.temp) - arrhenius(temp)))
