"""Numerical building blocks that know nothing of life tests."""
