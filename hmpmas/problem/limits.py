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
WRITTEN_STATES = 10_000
# With each member counted, as are the controls and the constraints of a phase.
STATES = 100_000
# In one group: more than France has communes.
MEMBERS = 50_000
# Of one name: those that are stored, and those that its indices could address.
ENTRIES = 2_000_000
PLACES = 10**12
# In one product or sum, without those that a sparse table makes 0.
TERMS = 20_000_000
# Of one series within the run: a value for each day of twenty years.
BREAKS = 7_500
TABLE_BYTES = 100_000_000
TABLE_CELLS = 10_000_000
WORKBOOK_BYTES = 500_000_000
PHASES = 500
SWITCHES = 10_000
# What every phase inherits, in characters, times the number of phases.
INHERITED_CHARACTERS = 10_000_000
GRID_STEPS = 1_000_000
MISTAKES = 100
