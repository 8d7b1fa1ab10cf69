"""The members that an entry of bounds or constraints is for, and its expressions for each of them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from hmpmas.problem import limits
from hmpmas.problem.expression import Expression
from hmpmas.problem.indexing.assembling import (
    check_finite,
    each_member,
    members_at,
    report_unclaimed,
    reported,
)
from hmpmas.problem.indexing.formulas import whole
from hmpmas.problem.indexing.members import Shape
from hmpmas.problem.indexing.pieces import Claim, Claims, Pieces, Share
from hmpmas.problem.indexing.tensors import Tensor
from hmpmas.problem.ledger import BROKEN, ZERO, Ledger
from hmpmas.problem.mistakes import Mistake
from hmpmas.problem.scope import Entry, Scope
from hmpmas.problem.syntax import Formula, parse_formula


class Reach(NamedTuple):
    entry: Entry
    members: list[str]
    # If the entry has indices.
    standing: tuple[Claims, Claim, Share] | None = None

    def resolve(self, scope: Scope, value: Any) -> list[Expression]:
        """`value` may be a `Formula`. Mistakes are reported."""
        path, count = self.entry.path, len(self.members)
        if self.standing is None or value is None:
            is_parsed = isinstance(value, Formula)
            return [scope.resolve_formula(path, value) if is_parsed else scope.resolve(path, value)] * count
        (claims, claim, share), node = self.standing, BROKEN
        with reported(claims, claim):
            formula = value if isinstance(value, Formula) else parse_formula(value)
            if tensor := scope.tensor(formula, path, claim.indices):
                found = scope.ledger.tensors.at(tensor, share.at, share.size)
                check_finite(claims, self.members[0].partition("[")[0], share, found)
                scope.note(path, formula.text, found)
                return each_member(scope.ledger, found, count)
        scope.note(path, value, node)
        return [node] * count


def reaches(
    ledger: Ledger, name: str, entry: Entry, shape: Shape, is_for_all: bool = False
) -> Iterator[Reach]:
    if not isinstance(entry.value, Pieces):
        yield Reach(entry, [name])
        return
    claims = Claims(ledger, entry.value, [(name, shape)])
    for claim in claims:
        share = None
        with reported(claims, claim):
            if (count := ledger.tensors.count(claim.indices)) > limits.STATES:
                raise Mistake(f"{count:,} members", f"at most the limit of {limits.STATES:,}")
            share = claims.share(claim, Tensor(ZERO))
        if share and share.size:
            members = members_at(claims, name, share)
            yield Reach(Entry(claim.piece.path, claim.piece.value), members, (claims, claim, share))
    if is_for_all and not claims.has_failed and not claims.is_complete:
        rest = claims.unclaimed(whole(ledger, name, ZERO))
        if rest.size:
            report_unclaimed(claims, entry.path, rest)
