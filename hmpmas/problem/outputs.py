"""The definitions and series of each phase, used or not, for results to report."""

from __future__ import annotations

from hmpmas.problem.expression import Expression, Total
from hmpmas.problem.ledger import BROKEN
from hmpmas.problem.mistakes import Origin, Report
from hmpmas.problem.names import FileNames, PhaseNames
from hmpmas.problem.peaks import peaks_in
from hmpmas.problem.scope import Scope, inherited

# A name with more members than this, and than the phase has states, is left out. A matrix would dwarf the rest.
_MOST_MEMBERS = 1000


def definitions_by_phase(file: FileNames) -> tuple[dict[str, Expression], ...]:
    """One that a phase cannot work out is left out there, and is no mistake."""
    report, file.ledger.report = file.ledger.report, Report(Origin())
    try:
        return tuple(_definitions(file, names) for names in file.phases)
    finally:
        file.ledger.report = report


def _definitions(file: FileNames, names: PhaseNames) -> dict[str, Expression]:
    ledger, found = file.ledger, {}
    scope = Scope(ledger, dict(names.running.nodes), names.definitions, lambda name, use: BROKEN)

    def count(name: str) -> int:
        return ledger.tensors.count(file.indexing.shapes.get(name, ()))

    most = max(_MOST_MEMBERS, sum(map(count, names.states)))
    for name, entry in names.definitions.items():
        if name.startswith(inherited("")) or count(name) > most:
            continue
        node = scope.define(name, entry.path)
        if node is not BROKEN and not (file.has_peaks and peaks_in([node])):
            found[name] = Total((node,), ledger.places[node], count(name)) if node in ledger.places else node
    return found
