"""Decisions, peaks, rewards, held controls and exits, as the plain phases that solvers and `verify` take."""
