"""The families that the search is developed on."""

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


def lockdown(draw: Draw) -> Scenario:
    """SIR with one lockdown: a short one at the peak, or a long one from the start."""
    document = locked_sir(draw)
    add_windows(document, harm(draw, document), 1)
    return Scenario(document, (0.3, 100))


def brief(draw: Draw) -> Scenario:
    """SIR or SEIR with one lockdown that pays only briefly, near the peak, and may have an entry fee."""
    document = locked_sir(draw, (365, 540, 730))
    if draw.one_of(True, False):
        add_latency(draw, document)
    fee = draw.one_of({}, {"entry_cost": f"{draw(0.5, 3)} * N"})
    add_windows(document, harm(draw, document), 1, **fee)
    return Scenario(document, (0.3, 100), at_onset=True)


def commitment(draw: Draw) -> Scenario:
    """SIR with one or two lockdowns that have an entry fee, a shortest duration, or both."""
    document = locked_sir(draw)
    fee = {"entry_cost": f"{draw(1, 8)} * S"}
    shortest = {"duration": [draw.one_of(14, 21, 28, 42), draw.one_of("inf", "inf", 90)]}
    terms = draw.one_of(fee, shortest, fee | shortest)
    add_windows(document, harm(draw, document), draw.one_of(1, 2), **terms)
    return Scenario(document, (0.3, 100))


def hospital(draw: Draw) -> Scenario:
    """SEIR with a hospital and one or two lockdowns. Beds are capped, or crowding them is dear."""
    document = locked_sir(draw, (270, 365, 540))
    add_latency(draw, document)
    add_hospital(draw, document)
    if draw.one_of(True, False):
        extend(document, parameters={"cut": draw(0.65, 0.8)}, constraints={"capacity": "H <= beds"})
        add_windows(document, "weight * H / severe", 2)
    else:
        add_windows(document, "weight * (H + H^2 / beds) / severe", draw.one_of(1, 2))
    return Scenario(document, (0.3, 100))


def waves(draw: Draw) -> Scenario:
    """SIRS, with or without seasons, and two to five lockdowns."""
    document = locked_sir(draw, (540, 730))
    add_waning(draw, document)
    if draw.one_of(True, False):
        add_seasons(draw, document)
    add_windows(document, harm(draw, document), draw.one_of(2, 3, 4, 5))
    return Scenario(document, (1, 60))


def series(draw: Draw) -> Scenario:
    """SIRS with brief immunity and dear peaks, in which all of two to five lockdowns are worth having."""
    document = locked_sir(draw, (365, 540, 730))
    add_waning(draw, document)
    if draw.one_of(True, False):
        add_imports(draw, document)
    add_windows(document, harm(draw, document), draw.one_of(2, 3, 4, 5))
    extend(document, parameters={"immunity": draw(80, 220), "strain": draw(20, 60), "R0": draw(2.4, 3.8)})
    return Scenario(document, (2, 16))


def distancing(draw: Draw) -> Scenario:
    """SIR or SEIR with distancing at a quadratic or a linear cost: suppress, or only mitigate."""
    document = sir(draw, "(1 - u)")
    if latent := draw.one_of(True, False, False):
        add_latency(draw, document)
    add_control(draw, document, harm(draw, document), linear=draw.one_of(True, False))
    return Scenario(document, (1, 150), {"E": EXPOSED} if latent else {})


def seasons(draw: Draw) -> Scenario:
    """SIRS with seasons, imported cases and distancing."""
    document = sir(draw, "(1 - u)", (365, 540, 730))
    add_waning(draw, document)
    add_seasons(draw, document)
    add_imports(draw, document)
    add_control(draw, document, harm(draw, document), linear=draw.one_of(True, False, False))
    return Scenario(document, (0.7, 70))


def dengue(draw: Draw) -> Scenario:
    """Host and vector, with a control that prevents bites and kills mosquitoes."""
    document = host_and_vector(draw, "(1 - u / 2)", "lethality * u")
    extend(document, parameters={"lethality": draw(0.1, 0.3)})
    add_control(draw, document, harm(draw, document), linear=draw.one_of(True, False, False))
    return Scenario(document, (0.7, 100), {"V": Axis(0.3, 20, 7)})


def vaccine(draw: Draw) -> Scenario:
    """SIR with distancing, and a vaccine that arrives on a set day."""
    document = sir(draw, "(1 - u)", (540, 730))
    extend(document, parameters={"rollout": 0}, flows={"S -> R": "rollout * S"})
    add_control(draw, document, harm(draw, document), linear=draw.one_of(True, False, False))
    document["phases"] = [
        {"name": "waiting", "until": draw.one_of(180, 240, 300, 365)},
        {"name": "vaccinating", "parameters": {"rollout": draw(0.005, 0.02)}},
    ]
    return Scenario(document, (1, 150))


def tracing(draw: Draw) -> Scenario:
    """SIR with tracing that saturates, backed by distancing."""
    document = sir(draw, "(1 - u)", (180, 270, 365, 540))
    add_tracing(draw, document)
    add_control(draw, document, "weight * I", linear=draw.one_of(True, False, False))
    return Scenario(document, (0.3, 60))


def beds(draw: Draw) -> Scenario:
    """SIR with a hospital whose beds are capped, and distancing: suppress, or ride the cap."""
    document = sir(draw, "(1 - u)", (270, 365))
    add_hospital(draw, document)
    add_control(draw, document, "weight * I")
    extend(document, controls={"u": [0, 0.8]}, constraints={"capacity": "H <= beds"})
    return Scenario(document, (1, 60), {"H": Axis(0.005, 0.3, 7)})


def dose(draw: Draw) -> Scenario:
    """SIR with a prophylactic whose level D does nothing below a threshold."""
    document = sir(draw, "1 / (1 + potency * max(D - threshold, 0))", (180, 270, 365))
    values = {"potency": draw(4, 10), "threshold": draw(0.2, 0.45), "clearance": draw(0.08, 0.25)}
    extend(document, parameters=values, initial={"D": 0}, dynamics={"D": "clearance * (u - D)"})
    add_control(draw, document, harm(draw, document), linear=draw.one_of(True, False, False))
    document["controls"]["u"] = [0, 1]
    return Scenario(document, (0.3, 60), {"D": Axis(0, 1, 9, ratio=False)})


FAMILIES: tuple[Family, ...] = (
    *(lockdown, brief, commitment, hospital, waves, series),
    *(distancing, seasons, dengue, vaccine, tracing, beds, dose),
)
