"""Running a traced kernel in NumPy, for work that is done sooner than XLA could compile it."""
