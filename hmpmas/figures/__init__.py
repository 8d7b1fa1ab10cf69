"""Figures of results, comparisons and sweeps. matplotlib is loaded only to draw."""
