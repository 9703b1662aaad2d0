"""The pure core: likelihood, simulation, models and their starting values, quantities and statuses."""
