"""Groups and indices: from `S[a]` and `sum(C[a, b] * I[b])` to operations on whole vectors."""
