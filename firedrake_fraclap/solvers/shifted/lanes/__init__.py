"""CG and multigrid for several shifts in one pass over the matrices, a shift in each vector lane."""
