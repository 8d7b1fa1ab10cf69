"""The search over courses and local optima. It drives the local solver from many starts."""
