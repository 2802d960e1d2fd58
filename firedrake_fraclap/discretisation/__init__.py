"""From Firedrake's forms, boundary conditions and data to matrices and vectors, and back."""
