"""Errors, notation, tables, text files and users' code. Nothing here knows of life tests."""
