"""Gradients by the reverse mode, and sparse Jacobians by the forward mode, as graphs of the same kind.

A branch that is not taken, or an entry that nothing uses, may have a slope that is not finite. So each node has a
mask, which is 0 where it plays no part, and products are dropped there. Testing the other factor for 0 would not do:
a factor that only passes through 0 still has a derivative.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from hmpmas.model.loops.graph import Index, Node, in_order, offsets
from hmpmas.problem.expression import Positions

# A sparse matrix as a sum of terms: for some rows and as many columns, the entries there, or one value for all.
Terms = dict[tuple[Index, Index], Node]
# The first operand is a test, which picks among the others.
_PICKING = ("choice", "or_zero")
_FIXED = ("number", "values")


def _of(operator: str, *operands: Node | float) -> Node:
    return next(each for each in operands if isinstance(each, Node)).graph.apply(operator, *operands)


def _over(numerator: float, denominator: Node) -> Node:
    return _of("/", numerator, denominator)


def _share_of_larger(a: Node, b: Node) -> Node:
    return (_of("sign", a - b) + 1) * 0.5


def _lowered(exponent: Node) -> Node:
    """One less, except that a fixed 0 stays, or the slope of x^0 at 0 would be 0 * inf."""
    if exponent.operator in _FIXED:
        return exponent.graph.constant(exponent.data - 1 + (exponent.data == 0))
    # With an exponent that can change, `apply_operation` keeps the base from 0.
    if any(node.operator == "symbol" for node in in_order([exponent])):
        return exponent - 1
    return exponent - 1 + _of("is_zero", exponent)


# For each operand, the slope of the result `y` in it. None is a slope of 0.
_SLOPES: dict[str, tuple[Callable[..., Node | float] | None, ...]] = {
    "neg": (lambda y, a: -1,),
    "exp": (lambda y, a: y,),
    "log": (lambda y, a: _over(1, a),),
    "sqrt": (lambda y, a: _over(0.5, y),),
    "sin": (lambda y, a: _of("cos", a),),
    "cos": (lambda y, a: -_of("sin", a),),
    "tan": (lambda y, a: 1 + y * y,),
    "atan": (lambda y, a: _over(1, 1 + a * a),),
    "sinh": (lambda y, a: _of("cosh", a),),
    "cosh": (lambda y, a: _of("sinh", a),),
    "tanh": (lambda y, a: 1 + -(y * y),),
    "abs": (lambda y, a: _of("sign", a),),
    "sign": (None,),
    "is_zero": (None,),
    "piece": (None,),
    "row": (None,),
    "+": (lambda y, a, b: 1, lambda y, a, b: 1),
    "*": (lambda y, a, b: b, lambda y, a, b: a),
    "/": (lambda y, a, b: _over(1, b), lambda y, a, b: -(y / b)),
    "^": (lambda y, a, b: b * a ** _lowered(b), lambda y, a, b: y * _of("log", a)),
    "max": (lambda y, a, b: _share_of_larger(a, b), lambda y, a, b: _share_of_larger(b, a)),
    "min": (lambda y, a, b: _share_of_larger(b, a), lambda y, a, b: _share_of_larger(a, b)),
}


def _slopes(node: Node, moving: Callable[[Node], bool]) -> Iterable[tuple[Node, Node]]:
    for operand, rule in zip(node.operands, _SLOPES[node.operator], strict=True):
        if rule is not None and moving(operand):
            slope = rule(node, *node.operands)
            yield operand, slope if isinstance(slope, Node) else node.graph.constant(slope)


def _branches(node: Node, moving: Callable[[Node], bool]) -> list[tuple[int, Node]]:
    return [(place, operand) for place, operand in enumerate(node.operands) if place and moving(operand)]


def _if_picked(node: Node, place: int, test: Node, value: Node) -> Node:
    """The value where `node` picks its operand in that place, and 0 elsewhere."""
    return _of(node.operator, test, *(value if k == place else 0 for k in range(1, len(node.operands))))


def _product(slope: Node, factor: Node, mask: Node) -> Node:
    is_safe = mask.is_number(1) or (slope.operator in _FIXED and np.isfinite(slope.data).all())
    return factor * slope if is_safe else _of("or_zero", mask, factor * slope)


def _moved_by(root: Node, symbols: Iterable[Node]) -> dict[Node, None]:
    """The nodes under `root` that depend on the symbols, operands first."""
    starts, moved = set(symbols), dict[Node, None]()
    for node in in_order([root]):
        if node in starts or any(operand in moved for operand in node.operands):
            moved[node] = None
    return moved


def _at(node: Node, positions: Positions | Index) -> Node:
    return node if node.size == 1 else node.graph.take(node, positions)


def gradient(outputs: Node, weights: Node, symbols: Node) -> Node:
    graph, firsts = outputs.graph, offsets(symbols)
    moved = _moved_by(outputs, firsts)
    # Each share of a node's adjoint, with its mask and its places.
    shares: defaultdict[Node, list[tuple[Node, Node, Index]]] = defaultdict(list)

    def hand_down(operand: Node, share: Node, mask: Node, count: int) -> None:
        if mask.operator not in _FIXED or np.any(mask.data):
            shares[operand].append((share, mask, graph.index(np.arange(count) % operand.size)))

    hand_down(outputs, weights, graph.constant(1), outputs.size)
    found: list[tuple[Node, Positions]] = []
    for node in reversed(moved):
        pieces = shares.pop(node, [])
        if node in firsts or not pieces:
            found += [(share, index.positions + firsts[node]) for share, _, index in pieces]
            continue
        adjoint = _added([(share, index) for share, _, index in pieces], node.size)
        used = _united([(mask, index) for _, mask, index in pieces], node)
        if node.operator == "take":
            shares[node.operands[0]].append((adjoint, used, node.data))
        elif node.operator == "total":
            for operand, index in zip(node.operands, node.data, strict=True):
                hand_down(operand, _at(adjoint, index), _at(used, index), len(index))
        elif node.operator in _PICKING:
            for place, operand in _branches(node, moved.__contains__):
                share, mask = (_if_picked(node, place, node.operands[0], each) for each in (adjoint, used))
                hand_down(operand, share, mask, node.size)
        else:
            for operand, slope in _slopes(node, moved.__contains__):
                hand_down(operand, _product(slope, adjoint, used), used, node.size)
    return graph.total(found, symbols.size)


def _united(masks: list[tuple[Node, Index]], node: Node) -> Node:
    """Not 0 where any of them is not. It is the number 1, which costs nothing, if that is always everywhere."""
    always = np.zeros(node.size, dtype=bool)
    for mask, index in masks:
        if mask.operator in _FIXED:
            always[index.positions[np.broadcast_to(mask.data != 0, len(index))]] = True
    if always.all():
        return node.graph.constant(1)
    pieces = [(mask, index) for mask, index in dict.fromkeys(masks) if mask.operator not in _FIXED]
    if always.any() or not pieces:
        pieces.append((node.graph.constant(always), node.graph.index(np.arange(node.size))))
    return _added(pieces, node.size)


def _added(pieces: list[tuple[Node, Index]], size: int) -> Node:
    """Pieces that line up are added entry by entry, which needs no loop of its own."""
    terms = [share for share, index in pieces if index.is_whole(size)]
    if scattered := [(share, index) for share, index in pieces if not index.is_whole(size)]:
        terms.append(scattered[0][0].graph.total(scattered, size))
    return sum(terms[1:], terms[0])


def _where_moving(node: Node, masks: dict[Node, Node]) -> Node:
    """The mask of the forward mode: 0 where a branch that is taken holds `node` still."""
    one = node.graph.constant(1)
    if node.operator in _PICKING:
        branches = [masks.get(operand, node.graph.constant(0)) for operand in node.operands[1:]]
        if node.operator != "choice" or set(branches) != {one}:
            return _of(node.operator, node.operands[0], *branches)
        return one
    own = list(dict.fromkeys(masks[operand] for operand in node.operands if operand in masks))
    if set(own) <= {one}:
        return one
    if node.operator == "take":
        return _at(own[0], node.data)
    if node.operator == "total":
        parts = zip(node.operands, node.data, strict=True)
        return _united([(masks[operand], index) for operand, index in parts if operand in masks], node)
    return one if one in own else sum(own[1:], own[0])


def jacobian_terms(outputs: Node, symbols: Node) -> Terms:
    graph, firsts = outputs.graph, offsets(symbols)
    derivatives: dict[Node, Terms] = {}
    masks: dict[Node, Node] = {}
    for node in _moved_by(outputs, firsts):
        found: list[tuple[Positions, Positions, Node]] = []
        if node in firsts:
            found = [(np.arange(node.size), firsts[node] + np.arange(node.size), graph.constant(1))]
        elif node.operator == "take":
            found = _rows_at(derivatives[node.operands[0]], node.data.positions)
        elif node.operator == "total":
            for operand, index in zip(node.operands, node.data, strict=True):
                terms = _spread(derivatives.get(operand, {}), operand.size, len(index))
                found += [
                    _merged(index.positions[rows], columns, entries) for rows, columns, entries in terms
                ]
        elif node.operator in _PICKING:
            for place, operand in _branches(node, masks.__contains__):
                found += [
                    (rows, columns, _if_picked(node, place, _at(node.operands[0], rows), entries))
                    for rows, columns, entries in _spread(derivatives[operand], operand.size, node.size)
                ]
        else:
            for operand, slope in _slopes(node, masks.__contains__):
                found += [
                    (rows, columns, _product(_at(slope, rows), entries, _at(masks[operand], rows)))
                    for rows, columns, entries in _spread(derivatives[operand], operand.size, node.size)
                ]
        own = derivatives[node] = {}
        for rows, columns, entries in found:
            if len(rows):
                key = graph.index(rows), graph.index(columns)
                own[key] = own[key] + entries if key in own else entries
        if own:
            masks[node] = _where_moving(node, masks)
    return derivatives.get(outputs, {})


def _spread(terms: Terms, size: int, wanted: int) -> list[tuple[Positions, Positions, Node]]:
    if size != wanted:
        return _rows_at(terms, np.zeros(wanted, dtype=np.int64))
    return [(rows.positions, columns.positions, entries) for (rows, columns), entries in terms.items()]


def _rows_at(terms: Terms, wanted: Positions) -> list[tuple[Positions, Positions, Node]]:
    found = []
    for (rows, columns), entries in terms.items():
        order = np.argsort(rows.positions, kind="stable")
        first, stop = (np.searchsorted(rows.positions[order], wanted, side) for side in ("left", "right"))
        counts = stop - first
        chosen = order[np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())]
        found.append(
            (np.repeat(np.arange(len(wanted)), counts), columns.positions[chosen], _at(entries, chosen))
        )
    return found


def _merged(rows: Positions, columns: Positions, entries: Node) -> tuple[Positions, Positions, Node]:
    width = int(columns.max(initial=0)) + 1
    places, owners = np.unique(rows * width + columns, return_inverse=True)
    if len(places) == len(rows):
        return rows, columns, entries
    return places // width, places % width, entries.graph.total([(entries, owners)], len(places))


def by_rows(terms: Terms, outputs: Node, width: int) -> tuple[list[int], list[int], Node]:
    """Where each row's entries start, their columns, and the entries."""
    flat = [rows.positions * width + columns.positions for rows, columns in terms]
    places = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *flat]))
    pieces = [
        (entries, np.searchsorted(places, own)) for own, entries in zip(flat, terms.values(), strict=True)
    ]
    starts = np.searchsorted(places, np.arange(outputs.size + 1) * width)
    return starts.tolist(), (places % width).tolist(), outputs.graph.total(pieces, len(places))


def diagonal(terms: Terms, outputs: Node) -> tuple[Node, list[bool]]:
    """With whether each of its entries is always 0."""
    pieces, is_zero = [], np.ones(outputs.size, dtype=bool)
    for (rows, columns), entries in terms.items():
        on_it = np.flatnonzero(rows.positions == columns.positions)
        pieces.append((_at(entries, on_it), rows.positions[on_it]))
        is_zero[rows.positions[on_it]] = False
    return outputs.graph.total(pieces, outputs.size), is_zero.tolist()


def degrees(outputs: Node, symbols: Node) -> NDArray[np.float64]:
    """Of each output as a polynomial in the symbols: 0 if it does not depend on them, and infinite if it is none."""
    firsts, found = offsets(symbols), dict[Node, NDArray[np.float64]]()
    for node in in_order([outputs]):
        parts, own = [found[operand] for operand in node.operands], np.full(node.size, float(node in firsts))
        if node.operator == "take":
            own = parts[0][node.data.positions]
        elif node.operator == "total":
            for part, index in zip(parts, node.data, strict=True):
                np.maximum.at(own, index.positions, np.broadcast_to(part, len(index)))
        elif node.operator in ("+", "neg"):
            own += np.maximum(parts[0], parts[-1])
        elif node.operator == "*":
            own += parts[0] + parts[1]
        else:
            own += parts[0] if node.operator == "/" else 0
            own += sum(np.where(part > 0, np.inf, 0) for part in parts[node.operator == "/" :])
        found[node] = own
    return found[outputs]


def reached(outputs: Node, symbols: Node) -> list[bool]:
    """For each entry of the symbols, whether any output depends on it."""
    needed = {node: np.full(node.size, node is outputs) for node in in_order([outputs])}
    for node, wanted in reversed(needed.items()):
        for k, operand in enumerate(node.operands):
            if node.operator == "take":
                needed[operand][node.data.positions[wanted]] = True
            else:
                own = wanted[node.data[k].positions] if node.operator == "total" else wanted
                needed[operand] |= own.any() if operand.size == 1 else own
    return [
        flag
        for symbol in offsets(symbols)
        for flag in needed.get(symbol, np.zeros(symbol.size, bool)).tolist()
    ]
