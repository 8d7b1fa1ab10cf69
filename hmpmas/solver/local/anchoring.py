"""Where a leg's nodes lie as its start and end move. Those on pins stay, and so do all between them."""

from __future__ import annotations

from hmpmas.jit.language import Arena, Struct, Vector, compiled, new, struct, vector
from hmpmas.model.system import System
from hmpmas.solver.pins import pins_within


@struct
class Anchoring(Struct):
    # The system's pins that are in the leg, and the nodes on the first and last of them. Those are 0 without any.
    first_pin: int
    stop_pin: int
    first_node: int
    last_node: int
    # A node's time between those two, and outside them its share of the way from the start, or to the end.
    laid: Vector
    # The slope of each node's time in the leg's start and in its end.
    with_start: Vector
    with_end: Vector


@compiled
def new_anchoring(arena: Arena, system: System, nodes: Vector, start: float, end: float) -> Anchoring:
    anchoring = new(arena, Anchoring)
    anchoring.with_start, anchoring.with_end = vector(arena, len(nodes)), vector(arena, len(nodes))
    for node, place in enumerate(nodes):
        anchoring.with_start[node], anchoring.with_end[node] = 1 - place, place
    anchoring.first_pin, anchoring.stop_pin = pins_within(system, start, end)
    if anchoring.first_pin >= anchoring.stop_pin:
        return anchoring
    first, last = system.pins[anchoring.first_pin], system.pins[anchoring.stop_pin - 1]
    anchoring.first_node = _nearest(nodes, (first - start) / (end - start))
    anchoring.last_node = _nearest(nodes, (last - start) / (end - start))
    anchoring.laid = vector(arena, len(nodes))
    for node, place in enumerate(nodes):
        if node < anchoring.first_node:
            anchoring.laid[node] = place / nodes[anchoring.first_node]
        elif node > anchoring.last_node:
            anchoring.laid[node] = (place - nodes[anchoring.last_node]) / (1 - nodes[anchoring.last_node])
        else:
            anchoring.laid[node] = start + place * (end - start)
    return anchoring


@compiled
def _nearest(nodes: Vector, place: float) -> int:
    best = 0
    for node in range(1, len(nodes) - 1):
        if best == 0 or abs(nodes[node] - place) < abs(nodes[best] - place):
            best = node
    return best


@compiled
def place_nodes(anchoring: Anchoring, nodes: Vector, start: float, end: float) -> None:
    """A start or end that has passed some nodes sweeps them along."""
    if anchoring.first_node == 0 or not end > start:
        return
    first, last = anchoring.laid[anchoring.first_node], anchoring.laid[anchoring.last_node]
    for node, laid in enumerate(anchoring.laid):
        time, with_start, with_end = laid, 0.0, 0.0
        if node < anchoring.first_node:
            time, with_start = start + laid * (first - start), 1 - laid
        elif node > anchoring.last_node:
            time, with_end = last + laid * (end - last), laid
        if node == 0 or (time <= start and node + 1 < len(nodes)):
            time, with_start, with_end = start, 1.0, 0.0
        elif time >= end or node + 1 == len(nodes):
            time, with_start, with_end = end, 0.0, 1.0
        nodes[node] = (time - start) / (end - start)
        anchoring.with_start[node], anchoring.with_end[node] = with_start, with_end


@compiled
def time_slopes(anchoring: Anchoring, node: int, share: float) -> tuple[float, float]:
    """Of the time at `share` of the way from a node to the next: in the leg's start, and in its end."""
    if share == 0:
        return anchoring.with_start[node], anchoring.with_end[node]
    by_start, by_end = length_slopes(anchoring, node, node + 1)
    return anchoring.with_start[node] + share * by_start, anchoring.with_end[node] + share * by_end


@compiled
def length_slopes(anchoring: Anchoring, first: int, last: int) -> tuple[float, float]:
    """The same for the time between two nodes."""
    with_start, with_end = anchoring.with_start, anchoring.with_end
    return with_start[last] - with_start[first], with_end[last] - with_end[first]
