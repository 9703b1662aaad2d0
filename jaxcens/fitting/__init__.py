"""The everyday way to fit: checked input, float64, NumPy out."""
