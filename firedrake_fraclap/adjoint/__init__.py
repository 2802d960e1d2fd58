"""One tape block for every operation, and its derivatives."""
