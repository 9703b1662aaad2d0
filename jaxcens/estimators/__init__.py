"""Estimators that work from the likelihood alone: one method a file, one signature."""
