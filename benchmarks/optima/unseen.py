"""The families that only the unseen part has. Whoever works on the search should not read this file."""

from __future__ import annotations

from optima.scenario import (
    EXPOSED,
    Axis,
    Draw,
    Family,
    Scenario,
    add_control,
    add_hospital,
    add_imports,
    add_latency,
    add_seasons,
    add_tracing,
    add_waning,
    add_windows,
    extend,
    harm,
    host_and_vector,
    locked_sir,
    sir,
)


def tiers(draw: Draw) -> Scenario:
    """SEIR with a light, a full and a light tier of restrictions in turn, each priced by its square."""
    document = locked_sir(draw, (270, 365, 540))
    add_latency(draw, document)
    extend(document, parameters={"active": 0, "cut": draw(0.65, 0.85)})
    document["cost"] = f"{harm(draw, document)} + N * active^2"
    levels = {"open": 0, "caution": draw(0.3, 0.6), "lockdown": 1, "easing": draw(0.4, 0.7)}
    document["phases"] = [
        *({"name": name, "parameters": {"active": x}, "until": "optimal"} for name, x in levels.items()),
        {"name": "after"},
    ]
    if draw.one_of(True, False):
        document["phases"][2]["duration"] = [draw.one_of(7, 14, 21), "inf"]
    return Scenario(document, (0.5, 80))


def campaigns(draw: Draw) -> Scenario:
    """SIRS with seasons and imported cases, and two to four vaccination campaigns."""
    document = sir(draw, "1", (540, 730))
    add_waning(draw, document)
    add_seasons(draw, document)
    add_imports(draw, document)
    values = {"rollout": draw(0.01, 0.04), "R0": draw(1.4, 2.4)}
    extend(document, parameters=values, flows={"S -> R": "rollout * active * S"})
    add_windows(document, harm(draw, document), draw.one_of(2, 3, 4), "campaign")
    return Scenario(document, (0.7, 30))


def spraying(draw: Draw) -> Scenario:
    """Host and vector with a rainy season, and one to three spells of spraying, perhaps with a fee."""
    document = host_and_vector(draw, "1", "lethality * active")
    extend(document, parameters={"lethality": draw(0.15, 0.4)})
    add_seasons(draw, document)
    add_imports(draw, document)
    terms = draw.one_of({}, {}, {"entry_cost": f"{draw(0.5, 2)} * N"}, {"duration": [14, 120]})
    add_windows(document, harm(draw, document), draw.one_of(1, 2, 3), "spraying", **terms)
    return Scenario(document, (0.5, 60))


def breakers(draw: Draw) -> Scenario:
    """SIR with tracing that saturates and imported cases, and one to four lockdowns that let it catch up."""
    document = locked_sir(draw, (270, 365, 540))
    add_tracing(draw, document)
    add_imports(draw, document)
    extend(document, parameters={"R0": draw(2.2, 3.2), "cut": draw(0.6, 0.85)})
    add_windows(document, harm(draw, document), draw.one_of(1, 2, 3, 4))
    return Scenario(document, (0.5, 60))


def bridge(draw: Draw) -> Scenario:
    """SEIR with a hospital and two or three lockdowns, until a vaccine ramps up. Beds may be capped."""
    document = locked_sir(draw, (540, 730))
    add_latency(draw, document)
    add_hospital(draw, document)
    values = {"rollout": draw(0.006, 0.02), "arrival": draw(180, 360), "cut": draw(0.65, 0.8)}
    ramp = "(1 + tanh((t - arrival) / 15)) / 2"
    extend(document, parameters=values, flows={"S -> R": f"rollout * {ramp} * S"})
    if draw.one_of(True, False):
        add_windows(document, "weight * H / severe", draw.one_of(2, 3))
        extend(document, constraints={"capacity": "H <= beds"})
    else:
        add_windows(document, "weight * (H + H^2 / beds) / severe", draw.one_of(2, 3))
    return Scenario(document, (0.5, 60))


def variant(draw: Draw) -> Scenario:
    """SEIR with distancing, a more catching variant from a set day, and a price on the cases left at the end."""
    document = sir(draw, "advantage * (1 - u)", (365, 540))
    add_latency(draw, document)
    add_imports(draw, document)
    extend(document, parameters={"advantage": 1, "R0": draw(1.6, 2.6)})
    add_control(draw, document, harm(draw, document), linear=draw.one_of(True, False, False))
    document["terminal_cost"] = f"weight * {draw(10, 60)} * (E + I)"
    document["phases"] = [
        {"name": "wild", "until": draw.one_of(90, 120, 180, 240)},
        {"name": "variant", "parameters": {"advantage": draw(1.25, 1.7)}},
    ]
    return Scenario(document, (1, 150), {"E": EXPOSED})


def wards(draw: Draw) -> Scenario:
    """SEIR with a hospital and distancing. Beds are capped, or crowding them is dear."""
    document = sir(draw, "(1 - u)", (270, 365))
    add_latency(draw, document)
    add_hospital(draw, document)
    if draw.one_of(True, False):
        add_control(draw, document, "weight * H / severe")
        extend(document, controls={"u": [0, 0.8]}, constraints={"capacity": "H <= beds"})
    else:
        illness = "weight * (H + H^2 / beds) / severe"
        add_control(draw, document, illness, linear=draw.one_of(True, False))
    return Scenario(document, (0.7, 60), {"E": Axis(0.1, 4, 4), "H": Axis(0.005, 0.3, 5)})


def monsoon(draw: Draw) -> Scenario:
    """Host and vector with a rainy season and waning immunity, and a control that kills mosquitoes."""
    document = host_and_vector(draw, "1", "lethality * u")
    extend(document, parameters={"lethality": draw(0.25, 0.5)})
    add_seasons(draw, document)
    add_waning(draw, document)
    add_control(draw, document, harm(draw, document), linear=draw.one_of(True, False, False))
    return Scenario(document, (0.5, 60), {"V": Axis(0.3, 20, 6)})


def antiviral(draw: Draw) -> Scenario:
    """SIR or SIRS with a drug that speeds recovery, on a steep Hill curve of its level D."""
    document = sir(draw, "1", (180, 270, 365))
    if draw.one_of(True, False):
        add_waning(draw, document)
    values = {"potency": draw(1.5, 3.5), "threshold": draw(0.35, 0.6), "clearance": draw(0.08, 0.25)}
    extend(
        document,
        parameters=values,
        initial={"D": 0},
        flows={"I -> R": "gamma * (1 + potency * D^6 / (threshold^6 + D^6)) * I"},
        dynamics={"D": "clearance * (u - D)"},
    )
    add_control(draw, document, harm(draw, document))
    document["controls"]["u"] = [0, 1]
    return Scenario(document, (0.3, 60), {"D": Axis(0, 1, 11, ratio=False)})


def testing(draw: Draw) -> Scenario:
    """SIRS with imported cases, where the control buys tracing that saturates, and there is no distancing."""
    document = sir(draw, "1", (365, 540, 730))
    add_waning(draw, document)
    add_imports(draw, document)
    values = {"tracing": draw(0.3, 0.6), "tracers": draw.scale(3e-3, 3e-2), "R0": draw(1.6, 2.6)}
    extend(document, parameters=values)
    document["flows"]["I -> R"] += " + tracing * u * I / (1 + I / (tracers * N))"
    add_control(draw, document, harm(draw, document), linear=draw.one_of(True, False, False))
    return Scenario(document, (0.3, 60))


FAMILIES: tuple[Family, ...] = (
    *(tiers, campaigns, spraying, breakers, bridge),
    *(variant, wards, monsoon, antiviral, testing),
)
