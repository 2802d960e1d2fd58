"""The operator in variational problems: ``A(u)``, a solver for such problems, and preconditioners."""
