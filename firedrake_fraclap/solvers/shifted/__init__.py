"""The interchangeable solvers for ``(K + shift M) x = load``, and the choice between them."""
