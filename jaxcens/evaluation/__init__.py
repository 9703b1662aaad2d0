"""The calculator: quantities of known distributions, of saved fits, and of systems made of either."""
