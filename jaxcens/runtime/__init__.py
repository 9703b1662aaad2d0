"""Compiling, JAX's settings, threads and devices."""
