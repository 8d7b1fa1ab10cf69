"""A given policy, run as it stands. Nothing is optimised."""
