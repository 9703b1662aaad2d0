"""Simulate 20,000 tests, fit them all at once, and set their spread beside large-sample theory."""

import jax
import numpy as np

import jaxcens as jc

truth = jc.Weibull(shape=2.0, scale=80.0)
scheme = jc.GeneralizedHybrid2(n=50, r=30, t1=60, t2=90)

samples = jc.simulate(jax.random.key(1), truth, scheme, replicates=20_000)
fit = jc.fit(jc.Weibull, samples)
print(fit, end="\n\n")

shapes = fit.estimate("shape")
theory = np.sqrt(np.linalg.inv(jc.expected_information(truth, scheme))[0, 0])
print(f"bias of the shape {shapes.mean() - truth.shape:.3f}")
print(f"its standard deviation {shapes.std():.3f}; from the expected information {theory:.3f}")
