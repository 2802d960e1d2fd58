"""The blocks that put the operator on the tape of ``firedrake.adjoint``, and their derivatives."""
