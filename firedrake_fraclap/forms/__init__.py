"""``A(u)`` in UFL forms: the operand, the chain of operator calls in a residual, and its Jacobian."""
