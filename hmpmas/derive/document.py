"""A derivation as headings, sentences and formulas, and its two renderings."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from hmpmas.derive.algebra import Expr
from hmpmas.derive.printing import RELATIONS, printed
from hmpmas.derive.tex import tex_text
from hmpmas.result.text import TIE, plain, wrapped

_RELATIONS = {"=": "=", **RELATIONS}
_PREAMBLE = r"""\documentclass{article}
\usepackage[a4paper,margin=25mm]{geometry}
\usepackage{amsmath}
\raggedright
\setlength{\parskip}{6pt}
% A formula is a paragraph, so that a long one breaks across lines and pages.
\newcommand{\formula}[1]{{\par\parskip=3pt\lineskiplimit=3pt\lineskip=3pt
  \relpenalty=9999\hyphenpenalty=5000\leftskip=5em\parindent=-3em $\displaystyle #1$\par}}
\begin{document}"""


@dataclass(frozen=True)
class Line:
    """Each part is words (a `str`, which may be the user's) or an expression."""

    kind: Literal["title", "heading", "sentence", "formula"]
    parts: tuple[str | Expr, ...]


def sentence(*parts: str | Expr) -> Line:
    return Line("sentence", parts)


def formula(*parts: str | Expr) -> Line:
    """Here a `str` is a relation such as `<=`, or words between two statements."""
    return Line("formula", parts)


def as_text(lines: Iterable[Line]) -> str:
    """With formulas in the syntax of the problem file."""
    written: list[str] = []
    previous = ""
    for line in lines:
        if written and not line.kind == previous == "formula":
            written.append("")
        written.append(_text_line(line))
        previous = line.kind
    return "\n".join(written) + "\n"


def _text_line(line: Line) -> str:
    words = [plain(part) if isinstance(part, str) else printed(part).text for part in line.parts]
    if line.kind == "sentence":
        return wrapped(_tied("".join(words), " = "))
    if line.kind == "formula":
        # A line breaks before a sign, and not inside short brackets.
        tied = _tied(" ".join(words), r"\([^()]{,40}\)|[-+] ")
        return wrapped(tied, " " * 4, " " * 8)
    return ("# " if line.kind == "title" else "## ") + "".join(words)


def _tied(text: str, pattern: str) -> str:
    return re.sub(pattern, lambda match: match[0].replace(" ", TIE), text)


def as_latex(lines: Iterable[Line]) -> str:
    return "\n\n".join([_PREAMBLE, *(wrapped(_latex_line(line)) for line in lines), "\\end{document}\n"])


def _latex_line(line: Line) -> str:
    if line.kind == "formula":
        return rf"\formula{{{' '.join(map(_latex_math, line.parts))}}}"
    words = "".join(map(_latex_words, line.parts)).replace("$$", " ")
    command = {"title": "section", "heading": "subsection"}.get(line.kind)
    return rf"\{command}*{{{words}}}" if command else words


def _latex_words(part: str | Expr) -> str:
    if not isinstance(part, str):
        return f"${printed(part).tex}$"
    return f"${_RELATIONS[part.strip()]}$" if part.strip() in _RELATIONS else tex_text(part)


def _latex_math(part: str | Expr) -> str:
    if not isinstance(part, str):
        return printed(part).tex
    return _RELATIONS.get(part) or rf"\allowbreak\quad\text{{{tex_text(part.strip())}}}\quad"
