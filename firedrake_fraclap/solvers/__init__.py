"""Matrices and vectors: functions of a pencil ``(K, M)`` by shifted solves. PETSc and MPI, but no Firedrake."""
