"""The operator's present matrices and solvers, the lifting of boundary data, and a small class for each call."""
