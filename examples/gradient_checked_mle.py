"""Fit the ball bearings under a unified hybrid scheme, and check the derivatives behind the fit."""

import jaxcens as jc

scheme = jc.UnifiedHybrid(n=23, k=14, r=16, t1=90, t2=100)
sample = scheme.observe(jc.datasets.bearings())

fit = jc.fit(jc.Weibull, sample, quantities=["reliability(50)"])
print(fit, end="\n\n")

# Away from the estimate the score is not zero, so this checks more than a check at the estimate would.
print(jc.check_gradients(jc.Weibull(shape=2.0, scale=70.0), sample))
