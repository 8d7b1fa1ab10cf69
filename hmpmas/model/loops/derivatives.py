"""Gradients by the reverse mode, and sparse Jacobians by the forward mode, as graphs of the same kind."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from hmpmas.model.loops.graph import Index, Node, in_order, offsets
from hmpmas.problem.expression import Positions

# A sparse matrix as a sum of terms: for some rows and as many columns, the entries there, or one value for all.
Terms = dict[tuple[Index, Index], Node]


def _of(operator: str, *operands: Node | float) -> Node:
    return next(each for each in operands if isinstance(each, Node)).graph.apply(operator, *operands)


def _over(numerator: float, denominator: Node) -> Node:
    return _of("/", numerator, denominator)


def _share_of_larger(a: Node, b: Node) -> Node:
    return (_of("sign", a - b) + 1) * 0.5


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
    "^": (lambda y, a, b: b * a ** (b - 1), lambda y, a, b: y * _of("log", a)),
    "max": (lambda y, a, b: _share_of_larger(a, b), lambda y, a, b: _share_of_larger(b, a)),
    "min": (lambda y, a, b: _share_of_larger(b, a), lambda y, a, b: _share_of_larger(a, b)),
    "choice": (
        None,
        lambda y, test, *_: _of("choice", test, 1, 0),
        lambda y, test, *_: _of("choice", test, 0, 1),
    ),
}


def _slopes(node: Node, moving: Callable[[Node], bool]) -> Iterable[tuple[Node, Node]]:
    for operand, rule in zip(node.operands, _SLOPES[node.operator], strict=True):
        if rule is not None and moving(operand):
            slope = rule(node, *node.operands)
            yield operand, slope if isinstance(slope, Node) else node.graph.constant(slope)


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
    shares: defaultdict[Node, list[tuple[Node, Positions | Index]]] = defaultdict(list)
    shares[outputs].append((weights, np.arange(outputs.size)))

    def hand_down(operand: Node, share: Node, count: int) -> None:
        shares[operand].append((share, np.arange(count) % operand.size))

    found: list[tuple[Node, Positions]] = []
    for node in reversed(moved):
        pieces = [(share, graph.index(places)) for share, places in shares.pop(node, ())]
        if node in firsts:
            found += [(share, index.positions + firsts[node]) for share, index in pieces]
        elif pieces and node.operator == "take":
            shares[node.operands[0]].append((_added(pieces, node.size), node.data))
        elif pieces and node.operator == "total":
            adjoint = _added(pieces, node.size)
            for operand, index in zip(node.operands, node.data, strict=True):
                hand_down(operand, _at(adjoint, index), len(index))
        elif pieces:
            adjoint = _added(pieces, node.size)
            for operand, slope in _slopes(node, moved.__contains__):
                hand_down(operand, adjoint * slope, node.size)
    return graph.total(found, symbols.size)


def _added(pieces: list[tuple[Node, Index]], size: int) -> Node:
    """Pieces that line up are added entry by entry, which needs no loop of its own."""
    terms = [share for share, index in pieces if index.is_whole(size)]
    if scattered := [(share, index) for share, index in pieces if not index.is_whole(size)]:
        terms.append(scattered[0][0].graph.total(scattered, size))
    return sum(terms[1:], terms[0])


def jacobian_terms(outputs: Node, symbols: Node) -> Terms:
    graph, firsts = outputs.graph, offsets(symbols)
    derivatives: dict[Node, Terms] = {}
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
        else:
            for operand, slope in _slopes(node, derivatives.__contains__):
                terms = _spread(derivatives[operand], operand.size, node.size)
                found += [(rows, columns, _at(slope, rows) * entries) for rows, columns, entries in terms]
        own = derivatives[node] = {}
        for rows, columns, entries in found:
            if len(rows):
                key = graph.index(rows), graph.index(columns)
                own[key] = own[key] + entries if key in own else entries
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
