"""Checks that a user can run on a model or a fit."""
