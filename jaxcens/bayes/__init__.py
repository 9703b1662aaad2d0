"""Bayes estimators: priors, losses, and four ways to the posterior."""
