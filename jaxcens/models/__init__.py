"""A model, its likelihood, and the search for the likelihood's maximum."""
