"""The operator in variational problems: ``A(u)``, and a solver for such problems."""
