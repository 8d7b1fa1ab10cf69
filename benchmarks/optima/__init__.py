"""Seeded epidemic problems with rival policies, and their cheapest costs. Nothing here imports hmpmas."""
