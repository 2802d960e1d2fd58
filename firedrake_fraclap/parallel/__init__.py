"""What ranks do together: errors, halos, groups and ensembles. PETSc and MPI, but no Firedrake."""
