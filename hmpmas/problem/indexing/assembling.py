"""The entries of a name that has members, as one vector or member by member."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hmpmas.problem import limits
from hmpmas.problem.expression import (
    Constant,
    Element,
    Expression,
    IndexedParameter,
    Positions,
    Stack,
    Take,
    Values,
    walk,
)
from hmpmas.problem.indexing.formulas import whole
from hmpmas.problem.indexing.pieces import Claim, Claims, Pieces, Share
from hmpmas.problem.indexing.tensors import SMALL, Tensor
from hmpmas.problem.ledger import BROKEN, ZERO, Ledger
from hmpmas.problem.mistakes import KeyPath, Mistake, listing, quote

# The value of a claim, or None if it has a mistake that is reported.
Reader = Callable[[Claim], Tensor | None]


@contextmanager
def reported(claims: Claims, claim: Claim) -> Iterator[None]:
    try:
        yield
    except Mistake as mistake:
        claims.ledger.report.add(claim.piece.path, *mistake.args)
        claims.has_failed = True


def members_at(claims: Claims, name: str, share: Share) -> list[str]:
    groups = claims.ledger.groups
    return groups.indexing.members(name, claims.shape, claims.places(share.positions))


def assembled(
    ledger: Ledger, path: KeyPath, pieces: Pieces, read: Reader, otherwise: Expression | None, is_dense: bool
) -> tuple[Expression, Positions | None]:
    """A vector, and its places if it leaves any out. `otherwise` has the members for which there is no entry."""
    name, tensors = path[-1], ledger.tensors
    claims = Claims(ledger, pieces, [(name, ledger.groups.shape(name))])
    nodes: list[Expression] = []
    places: list[Positions] = []

    def add(tensor: Tensor, share: Share, is_single: bool) -> None:
        if share.size:
            nodes.append(tensor.node if is_single else tensors.vector_at(tensor, share.at, share.size))
            places.append(claims.places(share.positions))

    for claim in claims:
        with reported(claims, claim):
            if claim.piece.value == 0 and len(claim.indices) > 1:
                continue
            if (tensor := read(claim)) is None:
                claims.has_failed = True
                continue
            share = claims.share(claim, tensor)
            add(tensor, share, not claim.indices)
            if share.size:
                check_finite(claims, name, share, nodes[-1])
    if claims.has_failed or (otherwise is BROKEN and not claims.is_complete):
        return BROKEN, None
    if not claims.is_complete and otherwise is not ZERO:
        rest = whole(ledger, name, otherwise or ZERO)
        share = claims.unclaimed(rest)
        if share.size and otherwise is None:
            report_unclaimed(claims, path, share)
            return BROKEN, None
        add(rest, share, False)
    size = tensors.count(claims.shape)
    flat = np.concatenate([np.zeros(0, dtype=np.int64), *places])
    is_sparse = not is_dense and len(claims.shape) > 1 and size > max(SMALL, 2 * len(flat))
    if (len(flat) if is_sparse else size) > limits.ENTRIES:
        expected = f"at most the limit of {limits.ENTRIES:,} that are not 0"
        ledger.report.add(path, f"too many entries of {quote(name)}", expected, "leave out the smallest")
        return BROKEN, None
    node = (
        nodes[0]
        if len(nodes) == 1 and nodes[0] in tensors.lengths
        else tensors.vector(Stack(tuple(nodes)), len(flat))
    )
    if is_sparse or len(flat) == size:
        return tensors.take(node, np.argsort(flat)), np.sort(flat) if is_sparse else None
    return tensors.total(node, flat, size), None


def report_unclaimed(claims: Claims, path: KeyPath, share: Share) -> None:
    general = f"{path[-1]}[{', '.join(claims.shape)}]"
    found = f"no entry for {listing(members_at(claims, path[-1], share), 4)}"
    claims.ledger.report.add(
        path, found, "one for each member", f"add a general one, such as {quote(general)}"
    )


def is_infinity_written(values: Any, node: Expression) -> Any:
    """For each value. Infinity may be written, as for a bound, but must not come of finite numbers."""
    return np.isinf(values) & any(np.isinf(x.value).any() for x in walk([node]) if isinstance(x, Constant))


def check_finite(claims: Claims, name: str, share: Share, node: Expression) -> None:
    values = claims.ledger.array(node)
    if values is None or np.isfinite(values).all():
        return
    is_bad = np.broadcast_to(~np.isfinite(values) & ~is_infinity_written(values, node), share.size)
    if is_bad.any():
        members = members_at(
            claims, name, share._replace(positions=[own[is_bad][:5] for own in share.positions])
        )
        fix = "look for a missing value or a division by 0 in those members"
        raise Mistake(f"a value that is not finite for {listing(members, 4)}", "finite values", fix)


def indexed_parameter(
    ledger: Ledger, name: str, key: str, body: Expression, places: Positions | None, is_dense: bool
) -> IndexedParameter:
    """Zeros that no other parameter can change are left out of a large table, if they are most of it."""
    shape, values = ledger.groups.shape(name), ledger.array(body)
    if not ledger.has_parameters(body):
        kept = np.flatnonzero(values)
        if not is_dense and len(shape) > 1 and ledger.tensors.count(shape) > max(SMALL, 2 * len(kept)):
            body = Take((body,), kept)
            values, places = values[kept], kept if places is None else places[kept]
        source, body = body, Values(values)
        ledger.folded[body] = source
    return IndexedParameter(name, key, body, values, shape, places)


def each_member(ledger: Ledger, node: Expression, count: int) -> list[Expression]:
    """A scalar is the same for all."""
    if node not in ledger.tensors.lengths:
        return [node] * count
    if isinstance(node, Stack) and not any(operand in ledger.tensors.lengths for operand in node.operands):
        ledger.array(node)
        return list(node.operands)
    elements: list[Expression] = [Element((node,), position) for position in range(count)]
    if (values := ledger.array(node)) is not None:
        ledger.constants.update(zip(elements, values.tolist(), strict=True))
    return elements
