"""Plots. Each takes a result and optionally matplotlib axes, and returns the axes. Groups are overlaid."""

from jaxcens.plots.chains import density, trace
from jaxcens.plots.course import timeline
from jaxcens.plots.decisions import allocation, replacement
from jaxcens.plots.diagnosis import residual_probability, residuals
from jaxcens.plots.effects import lots
from jaxcens.plots.evaluations import evaluation
from jaxcens.plots.field import forecast, incidence
from jaxcens.plots.heat import heat_map
from jaxcens.plots.lifetimes import families, hazard, probability, survival
from jaxcens.plots.likelihood import contours
from jaxcens.plots.model_free import curve
from jaxcens.plots.relation import life_stress
from jaxcens.plots.shapes import histogram, pp, total_time_on_test
from jaxcens.plots.simulations import frontier, study
from jaxcens.plots.systems import cumulative_cost, events, growth, mean_cumulative
from jaxcens.plots.wear import life, paths, remaining_lives

__all__ = [
    "allocation",
    "contours",
    "cumulative_cost",
    "curve",
    "density",
    "evaluation",
    "events",
    "families",
    "forecast",
    "frontier",
    "growth",
    "hazard",
    "heat_map",
    "histogram",
    "incidence",
    "life",
    "life_stress",
    "lots",
    "mean_cumulative",
    "paths",
    "pp",
    "probability",
    "remaining_lives",
    "replacement",
    "residual_probability",
    "residuals",
    "study",
    "survival",
    "timeline",
    "total_time_on_test",
    "trace",
]
