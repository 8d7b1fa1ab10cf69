"""The three ways of choosing a step from a backward pass."""
