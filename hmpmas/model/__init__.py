"""A problem as CasADi graphs and compiled kernels."""
