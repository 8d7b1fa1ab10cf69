"""The entries of one name, such as `seed[r]` and `seed[Glasgow]`, and which of them decides for each member."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hmpmas.problem.expression import Positions
from hmpmas.problem.indexing.groups import Groups, Pattern, Slot
from hmpmas.problem.indexing.members import Shape, split_member
from hmpmas.problem.indexing.tensors import Coordinates, Indices, Tensor
from hmpmas.problem.ledger import Ledger
from hmpmas.problem.mistakes import KeyPath, Mistake, quote
from hmpmas.problem.syntax import NAME, flow_ends

_SECTIONS = (
    "parameters",
    "initial",
    "series",
    "definitions",
    "dynamics",
    "jump",
    "controls",
    "decisions",
    "flows",
    "constraints",
)


class Piece(NamedTuple):
    path: KeyPath
    # Of each end of a flow, or else of the one name.
    subscripts: tuple[tuple[str, ...], ...]
    value: Any


class Pieces(list[Piece]):
    """Stands in a document for all the entries of a name that has members."""


def grouped(document: Mapping[str, Any], groups: Groups) -> dict[str, Any]:
    """The document with bare names for keys. Tells `groups` where each name has subscripts."""
    places = [((), document), *((("phases", phase["name"]), phase) for phase in document["phases"])]
    sections = [((*path, key), own[key]) for path, own in places for key in _SECTIONS if own.get(key)]
    for path, section in sections:
        for key in (key for key in section if "[" in key and path[-1] != "constraints"):
            for name, own in _ends(path[-1], key, groups):
                if own:
                    groups.mentions.setdefault(name, []).append(((*path, key), own))
    if not groups.mentions and not groups.written:
        return dict(document)
    copies = {path: dict(own) for path, own in places}
    for path, section in sections:
        entries = copies[path[:-1]][path[-1]] = {}
        for key, value in section.items():
            ends = _ends(path[-1], key, groups)
            names, subscripts = [name for name, _ in ends], tuple(own for _, own in ends)
            name, is_label = " -> ".join(names).strip(), path[-1] == "constraints"
            if subscripts[0] if is_label else any(each in groups.mentions for each in names):
                # A label with subscripts is not the one without.
                name += "[]" * is_label
                entries.setdefault(name, Pieces()).append(Piece((*path, key), subscripts, value))
                groups.report.origin.lines.setdefault((*path, name), groups.report.origin.line((*path, key)))
            else:
                entries[key] = value
    return copies.pop(()) | {"phases": list(copies.values())}


def _ends(section: str, key: str, groups: Groups) -> list[tuple[str, tuple[str, ...]]]:
    if section == "flows":
        return [split_member(end or "") for end in flow_ends(key)]
    # A constraint's label is any text, and only in a file with groups can it have subscripts.
    is_text = section == "constraints" and not (groups.written and re.match(NAME.pattern + r"\[", key))
    return [(key, ()) if is_text else split_member(key)]


def overlaid(top: Any, own: Any) -> Any:
    """A phase's entries on those of the top, which still hold for the members that the phase leaves out."""
    if not isinstance(top, Pieces):
        return own
    return Pieces([*(piece for piece in top if all(piece.subscripts != x.subscripts for x in own)), *own])


class Claim(NamedTuple):
    """A piece, with its subscripts read."""

    piece: Piece
    pattern: Pattern

    @property
    def indices(self) -> Indices:
        return tuple(dict.fromkeys(slot.name for slot in self.pattern if slot.name))

    @property
    def rank(self) -> tuple[bool, int]:
        return self.piece.path[0] == "phases", -len(self.indices)

    @property
    def covers_all(self) -> bool:
        return len(self.indices) == len(self.pattern) and not any(slot.offset for slot in self.pattern)


class Share(NamedTuple):
    """The entries of a claim that stand: their indices, and their members' positions in each group."""

    at: Coordinates
    size: int
    positions: list[Positions]


class Claims:
    """A phase's entry wins over the top's, and then the one with fewer indices."""

    def __init__(self, ledger: Ledger, pieces: Pieces, ends: Sequence[tuple[str, Shape]]) -> None:
        self.ledger, self.shape = ledger, tuple(group for _, shape in ends for group in shape)
        self.has_failed = False
        claims = []
        for piece in reversed(pieces):
            try:
                claims.append(Claim(piece, self._pattern(piece, ends)))
            except Mistake as mistake:
                ledger.report.add(piece.path, *mistake.args)
                self.has_failed = True
        self._claims = sorted(claims, key=lambda claim: claim.rank, reverse=True)
        self._general: list[Claim] = []
        self._single: dict[int, Claim] = {}

    def _pattern(self, piece: Piece, ends: Sequence[tuple[str, Shape]]) -> Pattern:
        """A bare name stands for all its members."""
        pattern: Pattern = ()
        for (name, shape), subscripts in zip(ends, piece.subscripts, strict=True):
            if subscripts:
                pattern += self.ledger.groups.pattern(name, shape, subscripts)
            elif shape and len(ends) > 1 and piece.value != 0:
                written = f"{name}[{', '.join(shape)}]"
                raise Mistake(f"{quote(name)} with no index", f"one such as {quote(written)}")
            else:
                pattern += tuple(Slot(f"{g}#{len(pattern) + k}", 0) for k, g in enumerate(shape))
        return pattern

    def __iter__(self) -> Iterator[Claim]:
        """The strongest first, for as long as any member is left."""
        for claim in self._claims:
            if self.is_complete and claim.rank < self._general[-1].rank:
                return
            yield claim
            if claim.indices:
                self._general.append(claim)
            else:
                self._single.setdefault(int(self.places([np.array([x]) for _, x in claim.pattern])[0]), claim)

    @property
    def is_complete(self) -> bool:
        return any(claim.covers_all for claim in self._general)

    def places(self, positions: Sequence[Positions]) -> Positions:
        return np.ravel_multi_index(tuple(positions), self.ledger.tensors.sizes(self.shape))

    def share(self, claim: Claim, support: Tensor) -> Share:
        """Among the entries of `support` that may not be 0. Raises `Mistake`."""
        tensors = self.ledger.tensors
        at, count = tensors.entries(support, claim.indices)
        positions, is_kept = tensors.positions(claim.pattern, at, count)
        kept = np.flatnonzero(is_kept)
        places = self.places([own[kept] for own in positions])
        if claim.indices:
            kept = kept[~np.isin(places, list(self._single))]
        elif rival := self._single.get(int(places[0])):
            kept = kept[:0]
            if rival.rank == claim.rank and rival.piece.path not in self.ledger.report.origin.overrides:
                text = f"this is replaced by {quote(rival.piece.path[-1])}, which is the same member"
                self.ledger.report.warn(claim.piece.path, text)
        for rival in self._general:
            is_taken = tensors.matches(rival.pattern, [own[kept] for own in positions])[1]
            if rival.rank == claim.rank and is_taken.any():
                found = f"members that {quote(rival.piece.path[-1])} has too"
                raise Mistake(
                    found, "one entry for each", "join the two, or give those members their own entry"
                )
            kept = kept[~is_taken]
        return Share(
            {index: own[kept] for index, own in at.items()}, len(kept), [own[kept] for own in positions]
        )

    def unclaimed(self, support: Tensor) -> Share:
        """After all claims. `support` has an index for each group."""
        rest = Claim(Piece(("",), (), None), tuple(Slot(index, 0) for index in support.indices))
        self._general = [
            claim._replace(piece=claim.piece._replace(path=("phases",))) for claim in self._general
        ]
        return self.share(rest, support)
