"""A problem's equations and optimality conditions, written out for people. Only this package loads SymPy."""
