"""A distribution and a scheme together: simulated tests, and what they are expected to give."""
