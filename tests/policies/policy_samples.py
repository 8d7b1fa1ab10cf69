"""Small problems with decisions, peaks, rewards, held controls and exits, each with its answer by hand."""

import math
from typing import NamedTuple

import yaml

import hmpmas


class Sample(NamedTuple):
    text: str
    cost: float
    decisions: tuple = ()
    times: tuple | None = None
    course: str | None = None


def load(text, overrides=None):
    return hmpmas.load(yaml.safe_load(text), overrides)


_DECAY = (1 - math.exp(-2)) / 2

SAWTOOTH = """
time: {end: 7.5}
parameters: {top: 1, slope: 1}
initial: {x: 0}
dynamics: {x: slope}
cost: x
phases:
  - {name: up, exits: {down: x >= top}}
  - {name: down, parameters: {slope: -1}, exits: {up: x <= 0}}
"""

# Both exits are open at the same instant, and b is the cheaper.
_TIED = """
time: {{end: 2}}
initial: {{x: 0}}
dynamics: {{x: 1}}
phases: [{{name: a, {}}}, {{name: b, cost: 1}}, {{name: c, cost: 2}}]
"""

# Emptying costs a fee, and n equal cycles cost 100 / (2 n) + (n - 1) fee.
TANK = """
time: {end: 10}
parameters: {fee: 3}
initial: {x: 0}
dynamics: {x: 1}
cost: x
phases:
  - {name: filling, exits: {emptied: optimal}}
  - {name: emptied, jump: {x: 0}, entry_cost: fee, exits: {filling: x >= -1}}
"""

SAMPLES = {
    "reward": Sample(
        """
        objective: maximise
        time: {end: 2}
        parameters: {price: 1}
        initial: {x: 0}
        controls: {u: [0, 5]}
        dynamics: {x: u}
        cost: -u^2 / 2
        terminal_cost: price * x
        """,
        1.0,
    ),
    "initial state": Sample(
        """
        time: {end: 1}
        decisions: {d: [0, 2]}
        initial: {x: d}
        dynamics: {x: -x}
        cost: x^2
        terminal_cost: (d - 1)^2
        """,
        _DECAY / (1 + _DECAY),
        (1 / (1 + _DECAY),),
    ),
    "duration": Sample(
        """
        time: {end: 4}
        decisions: {d: [0.5, 3]}
        initial: {x: 0}
        terminal_cost: (x - 2)^2 + d
        phases:
          - {name: a, dynamics: {x: 1}, until: optimal, duration: [d, d]}
          - {name: b}
        """,
        1.75,
        (1.5,),
        (1.5,),
    ),
    "shortest duration": Sample(
        """
        time: {end: 4}
        decisions: {d: [0.5, 3]}
        initial: {x: 0}
        terminal_cost: x^2 - 3 * d
        phases:
          - {name: a, dynamics: {x: 1}, until: optimal, duration: [d, inf]}
          - {name: b}
        """,
        -2.25,
        (1.5,),
        (1.5,),
    ),
    "longest duration": Sample(
        """
        time: {end: 4}
        decisions: {d: [0.5, 3]}
        initial: {x: 0}
        terminal_cost: d^2 - 3 * x
        phases:
          - {name: a, dynamics: {x: 1}, until: optimal, duration: [0, d]}
          - {name: b}
        """,
        -2.25,
        (1.5,),
        (1.5,),
    ),
    "fixed time": Sample(
        """
        time: {start: 10, end: 14}
        decisions: {d: [10.5, 13]}
        initial: {x: 0}
        terminal_cost: (x - 2)^2 + d - 10
        phases:
          - {name: a, dynamics: {x: 1}, until: d}
          - {name: b}
        """,
        1.75,
        (11.5,),
        (11.5,),
    ),
    "final time": Sample(
        """
        time: {end: 4}
        decisions: {d: [0.5, 3]}
        initial: {x: 0}
        dynamics: {x: 1}
        cost: 1
        terminal_cost: (x - 2)^2
        phases: [{name: a, until: d}]
        """,
        1.75,
        (1.5,),
    ),
    "guard and jump": Sample(
        """
        time: {end: 4}
        decisions: {level: [0.5, 3], kick: [-5, 5]}
        initial: {x: 0}
        terminal_cost: (x - 5)^2
        phases:
          - {name: a, dynamics: {x: 1}, cost: 2 * x, until: x >= level}
          - {name: b, jump: {x: x + kick}, entry_cost: kick^2}
        """,
        25 / 3,
        (5 / 3, 5 / 3),
        (5 / 3,),
    ),
    "indexed": Sample(
        """
        time: {end: 1}
        groups: {g: 3}
        decisions: {"d[g]": [0, 2.5]}
        initial: {"x[g]": 0}
        dynamics: {"x[g]": "d[g]"}
        terminal_cost: sum((x[g] - g)^2)
        """,
        0.25,
        (1, 2, 2.5),
    ),
    "ordered decisions": Sample(
        """
        time: {end: 1}
        decisions: {a: [-inf, inf], b: [0, inf]}
        initial: {x: 0}
        dynamics: {x: (a - 3)^2 + (b - 1)^2}
        terminal_cost: x
        constraints: {order: a <= b}
        """,
        2.0,
        (2, 2),
    ),
    "decision as a cap": Sample(
        """
        time: {end: 2}
        decisions: {most: [0, 5]}
        initial: {x: 0}
        controls: {u: [0, 5]}
        dynamics: {x: u}
        terminal_cost: (x - 2)^2 + 4 * most
        constraints: {capacity: u <= most}
        """,
        3.0,
        (0.5,),
    ),
    "peak of a state": Sample(
        """
        time: {end: 3}
        decisions: {speed: [0, 4]}
        initial: {x: 0, v: speed}
        dynamics: {x: v, v: -1}
        terminal_cost: 2 * peak(x) + (speed - 2)^2
        """,
        2.0,
        (1,),
    ),
    "peak of a control": Sample(
        """
        time: {end: 2}
        initial: {x: 0}
        controls: {u: [0, 5]}
        dynamics: {x: u}
        terminal_cost: (x - 2)^2 + 4 * peak(u)
        """,
        3.0,
    ),
    "peak of a flow": Sample(
        """
        time: {end: 2}
        initial: {x: 0}
        definitions: {inflow: 1 - u}
        terminal_cost: peak(inflow)
        phases:
          - {name: a, controls: {u: [0, 1]}, dynamics: {x: inflow}, cost: u^2, until: 1}
          - {name: b, definitions: {inflow: 0.25}}
        """,
        0.75,
    ),
    "peak of each member": Sample(
        """
        time: {end: 1}
        groups: {g: 2}
        initial: {"x[g]": 0}
        controls: {"u[g]": [0, 5]}
        dynamics: {"x[g]": "g - u[g]"}
        cost: sum(u[g]^2)
        terminal_cost: sum(peak(x[g]))
        """,
        0.75 + 1.75,
    ),
    "peak in a reward": Sample(
        """
        objective: maximize
        time: {end: 1}
        initial: {x: 0}
        controls: {u: [0, 5]}
        dynamics: {x: 1 - u}
        cost: -u^2
        terminal_cost: -peak(x)
        """,
        -0.75,
    ),
    "held": Sample(
        """
        time: {start: 1, end: 4.5}
        initial: {x: 0}
        controls: {u: {bounds: [0, 9], every: 1}}
        dynamics: {x: u}
        cost: (u - t)^2
        """,
        (3 + 0.5**3) / 12,
    ),
    "held beside free": Sample(
        """
        time: {end: 4}
        initial: {x: 0}
        controls: {u: {bounds: [0, 9], every: 2}, v: [-9, 9]}
        dynamics: {x: u}
        cost: (u + v - t)^2 + v^2
        """,
        2 / 3,
    ),
    "held under a cap": Sample(
        """
        time: {end: 2}
        initial: {x: 0}
        controls: {u: {bounds: [0, 9], every: 1}}
        dynamics: {x: u}
        cost: (u - 2)^2
        constraints: {cap: x <= 1}
        """,
        4.5,
    ),
    "held across a guard": Sample(
        """
        time: {end: 2}
        initial: {x: 0}
        controls: {u: {bounds: [0, 9], every: 1}}
        dynamics: {x: 1}
        phases:
          - {name: a, cost: (u - 1)^2, until: x >= 1.25}
          - {name: b, cost: (u - 5)^2}
        """,
        3.0,
        (),
        (1.25,),
    ),
    "held across a choice": Sample(
        """
        time: {end: 2}
        initial: {x: 0}
        controls: {u: {bounds: [0, 9], every: 1}}
        dynamics: {x: 1}
        phases:
          - {name: a, cost: (u - 1)^2, until: optimal}
          - {name: b, cost: (u - 2)^2, entry_cost: 10 * (t - 1.25)^2}
        """,
        # With s of the second period in a, the cost is s (1 - s) + 10 (s - 1/4)^2, which is least at s = 2/9.
        14 / 81 + 10 / 36**2,
        (),
        (11 / 9,),
    ),
    "held across visits": Sample(
        """
        time: {end: 4}
        parameters: {slope: 1, aim: 0}
        initial: {x: 0}
        controls: {u: {bounds: [0, 9], every: 2}}
        dynamics: {x: slope}
        cost: (u - aim)^2
        phases:
          - {name: up, exits: {down: x >= 0.75}}
          - {name: down, parameters: {slope: -1, aim: 1}, exits: {up: x <= 0}}
        """,
        # The first period has 0.75 of its 2 in `down`, and the second has 1.
        0.75 * 1.25 / 2 + 0.5,
        (),
        (0.75, 1.5, 2.25, 3, 3.75),
    ),
    "sawtooth": Sample(SAWTOOTH, 3.875, (), (1, 2, 3, 4, 5, 6, 7)),
    "how many times": Sample(TANK, 21.5, (), (2.5, 2.5, 5, 5, 7.5, 7.5)),
    "never": Sample(TANK.replace("fee: 3", "fee: 30"), 50, (), (), "filling"),
    "as few as a cap allows": Sample(
        TANK.replace("fee: 3", "fee: 30") + "constraints: {brim: x <= 4}",
        50 / 3 + 60,
        (),
        (10 / 3,) * 2 + (20 / 3,) * 2,
    ),
    # Each emptying at `level` costs the fee, and the fifth is only just avoided.
    "threshold": Sample(
        TANK.replace("optimal", "x >= level") + "decisions: {level: [0.5, 9]}",
        21.5,
        (2.5,),
        (2.5, 2.5, 5, 5, 7.5, 7.5),
    ),
    "longest visit": Sample(
        TANK.replace("fee: 3", "fee: 30").replace("name: filling,", "name: filling, duration: [0, 6],"),
        55,
        (),
        (5, 5),
    ),
    "tie": Sample(
        """
        time: {end: 2}
        initial: {x: 0}
        dynamics: {x: 1}
        phases:
          - {name: a, exits: {c: x >= 1, b: x >= 1}}
          - {name: b, cost: 1}
          - {name: c, cost: 2}
        """,
        2.0,
        (),
        (1,),
        "a > c",
    ),
    "time before a guard": Sample(
        """
        time: {end: 3}
        initial: {x: 0}
        dynamics: {x: 1}
        phases:
          - {name: a, exits: {b: x >= 1, c: 0.5}}
          - {name: b, cost: 1}
          - {name: c, cost: 2, exits: {b: 0.25}}
        """,
        2.5,
        (),
        (0.5, 0.5),
        "a > c (no time) > b",
    ),
    "waits out its shortest": Sample(
        """
        time: {end: 5}
        initial: {x: 0}
        dynamics: {x: 1}
        phases:
          - {name: a, duration: [2, inf], exits: {c: x >= 1.5, b: x >= 1}}
          - {name: b, cost: 1}
          - {name: c, cost: 2, duration: [9, inf], exits: {a: x >= 0}}
        """,
        6.0,
        (),
        (2,),
        "a > c",
    ),
    "until among exits": Sample(
        """
        time: {end: 9}
        initial: {x: 0}
        dynamics: {x: 1}
        cost: 1
        phases:
          - {name: a, until: x >= 1}
          - {name: b, exits: {a: x <= -1, c: x >= 2}}
          - {name: c, until: x >= 3}
        """,
        3.0,
        (),
        (1, 2),
    ),
    "a choice that forestalls a condition": Sample(
        _TIED.format("exits: {b: optimal, c: x >= 0}"), 2, times=(0,)
    ),
    "a choice that forestalls a time": Sample(
        _TIED.format("duration: [0.5, 9], exits: {b: optimal, c: 0.2}"), 1.5, times=(0.5,)
    ),
    "a condition that forestalls a choice": Sample(
        _TIED.format("duration: [0.5, 9], exits: {c: x >= 0.3, b: optimal}"), 3, times=(0.5,)
    ),
    "which exit": Sample(
        """
        time: {end: 2}
        initial: {x: 0}
        dynamics: {x: 1}
        phases:
          - {name: a, cost: 4 * x, exits: {b: optimal, c: optimal}}
          - {name: b, cost: 3}
          - {name: c, cost: 2}
        """,
        3.5,
        (),
        (0.5,),
        "a > c",
    ),
    "steered short of an exit": Sample(
        """
        time: {end: 2}
        initial: {x: 0}
        controls: {u: [0, 1]}
        dynamics: {x: 1 - u}
        cost: u^2
        phases:
          - {name: calm, exits: {alarm: x >= 1}}
          - {name: alarm, entry_cost: 5, exits: {calm: x <= -1}}
        """,
        0.5,
        (),
        (),
        "calm",
    ),
    "steered into an exit": Sample(
        """
        objective: maximise
        time: {end: 2}
        initial: {x: 0}
        controls: {u: [0, 3]}
        dynamics: {x: u}
        phases:
          - {name: poor, cost: -u^2, exits: {rich: x >= 1}}
          - {name: rich, cost: 4 - u^2, exits: {poor: x <= -1}}
        """,
        4.0,
        (),
        (0.5,),
    ),
    "chosen shortest visit": Sample(
        """
        time: {end: 4}
        decisions: {d: [0.5, 3]}
        initial: {x: 0}
        terminal_cost: (x - 2)^2 + d
        phases:
          - {name: a, dynamics: {x: 1}, duration: [d, inf], exits: {b: x >= 0.1}}
          - {name: b, exits: {a: x <= -1}}
        """,
        1.75,
        (1.5,),
        (1.5,),
    ),
    # The good exit must come no later than the bad one, which is at 5 at the latest.
    "two chosen times": Sample(
        """
        time: {end: 10}
        decisions: {T1: [1, 8], T2: [3, 5]}
        initial: {x: 0}
        dynamics: {x: 1}
        phases:
          - {name: wait, cost: 0, exits: {good: T1, bad: T2}}
          - {name: good, cost: 1}
          - {name: bad, cost: 5}
        """,
        5.0,
        (5, 5),
    ),
    # The first phase pays until 9, but must leave room for 3 + 1: the integral of t - 9 up to 6, and the fee.
    "room for a chosen duration": Sample(
        """
        time: {end: 10}
        decisions: {D: [3, 4]}
        initial: {x: 0}
        dynamics: {x: 1}
        phases:
          - {name: open, cost: x - 9, until: optimal}
          - {name: lock, cost: 0, until: optimal, duration: [D, D]}
          - {name: ease, cost: 0, until: optimal, duration: [1, inf]}
          - {name: after, cost: 0.1, entry_cost: 5}
        """,
        -31.0,
        (3,),
        (6, 9, 10),
    ),
    # The same up to 7, and the fee cannot be dodged by running out of time.
    "fee after a chosen duration": Sample(
        """
        time: {end: 10}
        decisions: {D: [3, 4]}
        initial: {x: 0}
        dynamics: {x: 1}
        phases:
          - {name: open, cost: x - 9, until: optimal}
          - {name: lock, cost: 0, until: optimal, duration: [D, inf]}
          - {name: after, cost: 0.1, entry_cost: 5}
        """,
        -33.5,
        (3,),
        (7, 10),
    ),
    "back to itself": Sample(
        """
        time: {end: 3.5}
        initial: {x: 0}
        dynamics: {x: 1}
        cost: x
        phases:
          - {name: idle, exits: {cycle: 0}}
          - {name: cycle, jump: {x: 0}, entry_cost: 1, exits: {cycle: x >= 1}}
        """,
        5.625,
        (),
        (0, 1, 2, 3),
    ),
}
