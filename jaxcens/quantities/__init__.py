"""What a user asks of a model: parameters, reliabilities, quantiles and the like, by name and at conditions."""
