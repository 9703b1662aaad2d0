"""A test's data: checked rows on the host, the public sample, and the form that the likelihood reads."""
