"""Reads what `hmpmas derive` prints, so that tests check the very text that a user sees."""

import re

import numpy as np

from hmpmas.derive.conditions import derivation
from hmpmas.derive.document import as_text

FUNCTIONS = {
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "sign")},
    **{"min": min, "max": max, "step": lambda x: np.heaviside(x, 0.5), "pi": np.pi, "inf": np.inf},
}
TOKEN = re.compile(r"\(∂[^ ()]+\)|(?P<number>\d+\.?\d*(e-?\d+)?)|[^\W\d][\w]*~?[\w]*'*[⁺⁻]?")


def evaluate(formula, values):
    def swap(match):
        return f"np.float64({match[0]})" if match["number"] else f"values[{match[0]!r}]"

    with np.errstate(all="ignore"):
        return eval(TOKEN.sub(swap, formula).replace("^", "**"), {"values": FUNCTIONS | values, "np": np})


class Section:
    def __init__(self, text):
        self.heading, *paragraphs = text.replace("\n" + " " * 8, " ").strip().split("\n\n")
        self.parameters, self.groups, lead = {}, {}, None
        for paragraph in paragraphs:
            if paragraph.startswith("    "):
                self.groups.setdefault(lead, []).extend(line.strip() for line in paragraph.split("\n"))
                continue
            lead = paragraph.replace("\n", " ")
            if lead.startswith("Parameters: "):
                pairs = (pair.split(" = ") for pair in lead.removeprefix("Parameters: ")[:-1].split(", "))
                self.parameters = {name: evaluate(value, {}) for name, value in pairs}
        self.text = " ".join(text.split())

    def formulas(self, *leads):
        """The lines under the sentences that begin with any of `leads`."""
        return [line for lead, lines in self.groups.items() if lead.startswith(leads) for line in lines]

    def at(self, point):
        """`point` with the printed parameters, and each printed definition that it determines."""
        values = self.parameters | point
        for line in self.formulas("Definitions"):
            name, body = line.split(" = ")
            try:
                values[name] = evaluate(body, values)
            except KeyError:
                continue
        return values

    def values(self, point, *leads):
        """Each left side's value."""
        values = self.at(point)
        sides = (line.split("   ")[0].split(" = ") for line in self.formulas(*leads))
        return {left: evaluate(right, values) for *lefts, right in sides for left in lefts}


def sections(problem):
    """The sections of the phases, and those of their ends."""
    found = [Section(text) for text in as_text(derivation(problem)).split("\n## ")[1:]]
    phases = [section for section in found if section.heading.startswith("Phase")]
    return phases, [section for section in found if section not in phases]
