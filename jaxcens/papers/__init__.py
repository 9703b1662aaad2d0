"""The five papers whose methods jaxcens implements.

Each folder holds `paper.toml` (its example's settings and its known discrepancies), `published.csv` (its figures,
as printed), and ordinary study files.
"""

PAPERS = ("generalized-hybrid", "unified-hybrid", "rayleigh-hybrid", "multiply-censored", "joint-censored")
