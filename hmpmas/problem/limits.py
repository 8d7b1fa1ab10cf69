"""The largest input that is accepted. Each limit is far above real use, and checked before the work."""

FILE_BYTES = 4_000_000
# After aliases are expanded.
VALUES = 200_000
CHARACTERS = 2 * FILE_BYTES
NESTING = 20
# Brackets, function calls and powers inside one another.
EXPRESSION_DEPTH = 100
EXPRESSION_LENGTH = 250_000
NAME_LENGTH = 200
STATES = 10_000
PHASES = 500
# What every phase inherits, in characters, times the number of phases.
INHERITED_CHARACTERS = 10_000_000
GRID_STEPS = 1_000_000
MISTAKES = 100
