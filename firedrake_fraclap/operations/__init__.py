"""The operator's present state, the lifting, and a small class for each call."""
