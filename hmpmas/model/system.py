"""A hybrid system as compiled code sees it: functions by address, and numbers.

A *point* is the states, then the controls, then the time. Each integral constraint adds a state, so the solver
meets only final ones. Times count from `time.start`, so that a late start costs no precision.
"""

from __future__ import annotations

from enum import IntEnum

from hmpmas.jit.language import Kernel, Struct, Vector, struct


class Until(IntEnum):
    NOTHING = 0
    GUARD = 1
    CHOICE = 2
    TIME = 3


class Purpose(IntEnum):
    """Of a watched value."""

    LIMIT = 0
    # It keeps another exit from holding, and so needs a margin.
    RIVAL_EXIT = 1
    # These come first.
    PEAK = 2


class Exit(IntEnum):
    """The outputs of `switch` and `finish`. The next phase's states, or the final constraints, follow."""

    COST = 0
    SHORT_OF_GUARD = 1
    FALL_OF_GUARD = 2
    REST = 3


@struct
class Map(Struct):
    """A function of a point. Each kernel takes the point, the constants, a weight for each output, and its answer."""

    outputs: int
    value: Kernel
    # The gradient of the weighted outputs, in the point and in the constants.
    adjoint: Kernel
    by_constants: Kernel
    # These are compiled when first needed. Their entries go row by row, and `starts` has each row's first.
    jacobian: Kernel
    jacobian_starts: list[int]
    jacobian_columns: list[int]
    hessian: Kernel
    hessian_starts: list[int]
    hessian_columns: list[int]


@struct
class PhaseModel(Struct):
    states: int
    controls: int
    # The states' rates, and then the running cost.
    flow: Map
    # The excess of each path constraint, and then the guard, which is met at 0 and above, if there is one.
    watch: Map
    # For each of those: whether a control stands in it.
    steered: list[int]
    # The two ways out: into the next phase, and at the end of the run.
    switch: Map
    finish: Map
    # The second derivative of the weighted flow in each control, and whether no control changes any of them.
    curvature: Kernel
    quadratic: bool
    # For each control: whether that derivative is always 0.
    linear: list[int]
    # For each corner of max, min or abs, the difference of its sides. Each has a constant that rounds it.
    corners: Kernel
    corner_count: int
    # For each corner: whether a state stands in that difference.
    corner_of_states: list[int]
    # For each state: whether it stands in any.
    state_in_corners: list[int]
    first_rounding: int
    # About how many operations an evaluation of the flow takes.
    operations: int


@struct
class Phase(Struct):
    model: PhaseModel
    lower: Vector
    upper: Vector
    # For each watched value, the size of its constant side, or 0 if it has none.
    thresholds: Vector
    purposes: list[int]
    # For each control: the length of the periods in which it is constant, or 0.
    periods: Vector
    # Whether its controls are the constants to be chosen, the peaks last. It then takes no time.
    decides: bool
    # Where its controls begin in a row of the search's levels.
    first_level: int
    until: int
    shortest: float
    # However it ends.
    longest: float
    # Whether the switches before it need leave no room for it.
    is_dwell: bool
    takes_room: bool
    fixed_time: float


@struct
class System(Struct):
    phases: list[Phase]
    constants: Vector
    initial: Vector
    horizon: float
    # Times closer than this are one instant.
    instant: float
    # The times at which every grid has a knot, and the distance between the two of a jump.
    pins: Vector
    sliver: float
    # A final constraint holds where its output is at most its bound, or for an equality is that bound.
    # The integrals' come first, and their states last.
    integrals: int
    # The states that stand for peaks come just before those.
    peaks: int
    final_bounds: Vector
    final_equalities: list[int]
    # Whether something brief could hide between the nodes of a grid that suits the states.
    may_hide_pulses: bool
