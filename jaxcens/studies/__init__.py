"""Simulation studies: design, generate, analyse, summarise."""
