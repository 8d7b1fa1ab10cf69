"""Flows between members, such as `S[a] -> S[a+1]`, `I[a] -> D` and `S[r] -> S[s]`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hmpmas.problem.definition import Flow
from hmpmas.problem.expression import Element, Expression, Positions
from hmpmas.problem.indexing.assembling import Reader, check_finite, reported
from hmpmas.problem.indexing.pieces import Claims, Pieces
from hmpmas.problem.ledger import Ledger


def flows_of(
    ledger: Ledger, source: str | None, target: str | None, pieces: Pieces, read: Reader
) -> Iterator[Flow]:
    ends = [(name or "", ledger.groups.shape(name or "")) for name in (source, target)]
    claims, split, tensors = Claims(ledger, pieces, ends), len(ends[0][1]), ledger.tensors
    for claim in claims:
        with reported(claims, claim):
            if (
                claim.piece.value == 0
                or (rate := read(claim)) is None
                or not (share := claims.share(claim, rate)).size
            ):
                continue
            node = tensors.vector_at(rate, share.at, share.size)
            check_finite(claims, "the flow ", share, node)
            sources, targets = (
                np.ravel_multi_index(tuple(own), tensors.sizes(shape))
                if shape
                else np.zeros(share.size, np.int64)
                for own, (_, shape) in zip(
                    (share.positions[:split], share.positions[split:]), ends, strict=True
                )
            )
            yield Flow(source, target, node, sources, targets, claim.piece.path[-1])


def gathered(ledger: Ledger, flow: Flow, name: str, members: Positions | None) -> Expression:
    """What the flow takes from or brings to each member of one of its ends."""
    if members is None:
        return flow.rate
    shape = ledger.groups.shape(name)
    node = ledger.tensors.total(flow.rate, members, ledger.tensors.count(shape))
    return node if shape else Element((node,), 0)
