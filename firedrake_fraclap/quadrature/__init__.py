"""Scalar mathematics: rational approximations with real, positive shifts. NumPy and SciPy only."""
