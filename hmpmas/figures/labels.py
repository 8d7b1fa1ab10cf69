"""Users' names and words as matplotlib labels. Only TeX that we compose is ever read as mathtext."""

from __future__ import annotations

import functools
import itertools
import re
import textwrap
from collections.abc import Callable, Container, Sequence

from matplotlib import font_manager, rcParams
from matplotlib.cbook import is_math_text
from matplotlib.textpath import text_to_path

from hmpmas.derive.tex import tex_symbol
from hmpmas.problem.definition import Problem
from hmpmas.result.text import plain

# The first comes with matplotlib. The others fill in for it where they are installed.
_FONTS = ("DejaVu Sans", "Noto Sans CJK JP", "Microsoft YaHei", "PingFang SC", "Arial Unicode MS")


@functools.cache
def font_families() -> list[str]:
    installed = set(font_manager.get_font_names())
    return [family for family in _FONTS if family in installed]


@functools.cache
def _drawable() -> Container[int]:
    paths = (font_manager.findfont(font_manager.FontProperties(family=[name])) for name in font_families())
    return {code for path in paths for code in font_manager.get_font(path).get_charmap()}


def words(text: str, longest: int = 32, wrap: int | None = None) -> str:
    """`text` as it is, cut in the middle if too long. A character that no font has is given by its code."""
    text = "".join(c if ord(c) in _drawable() else f"[U+{ord(c):04X}]" for c in plain(text))
    if len(text) > longest:
        text = text[: longest * 2 // 3] + "…" + text[-(longest // 3 - 1) :]
    if wrap:
        text = textwrap.fill(text, wrap)
    # A legend leaves out labels that begin with an underscore.
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def told_apart(texts: Sequence[str], spell: Callable[[str], str]) -> list[str]:
    """Where cutting them short would make two alike, the words that all share are cut instead."""
    labels = [spell(text) for text in texts]
    if len(set(labels)) < len(set(texts)):
        parts = [re.findall(r"(?s)[^\W_]+(?:\.\d+)?|.", text) for text in texts]
        head = _shared_start(parts)
        tail = _shared_start([each[head:][::-1] for each in parts])
        middles = ("".join(each[head : len(each) - tail]) for each in parts)
        labels = [spell("…" * bool(head) + middle + "…" * bool(tail)) for middle in middles]
    if len(set(labels)) < len(set(texts)):
        labels = [f"{spell(text)} ({place})" for place, text in enumerate(texts, 1)]
    return labels


def _shared_start(rows: Sequence[Sequence[str]]) -> int:
    return sum(1 for _ in itertools.takewhile(lambda column: len(set(column)) == 1, zip(*rows, strict=False)))


def symbol(name: str) -> str:
    """A name such as `beta_s` with its Greek letter and subscript; any other as it is."""
    tex = tex_symbol(name) if len(name) <= 20 else None
    return f"${tex}$" if tex else words(name, 24)


def axis_symbol(name: str) -> str:
    """For the side of a low panel: a long name goes on several lines, broken at its underscores."""
    if len(name) <= 11 or is_math_text(symbol(name)):
        return symbol(name)
    # A line must not part a dollar from its escape.
    text = words(name, 30).replace(r"\$", "$")
    lengths = map(len, textwrap.wrap(text.replace("_", "-"), 11, drop_whitespace=False))
    lines = (text[first:stop] for first, stop in itertools.pairwise([0, *itertools.accumulate(lengths)]))
    return "\n".join(lines).replace("$", r"\$")


def costate_symbol(name: str) -> str:
    label = symbol(name)
    return rf"$\lambda_{{{label[1:-1]}}}$" if is_math_text(label) else f"λ({label})"


def key_symbol(key: str) -> str:
    """An override key or a sweep's column, such as `t_s2`, `wfh.a_I` or `peak.I`."""
    if key.startswith("t_s") and key[3:].isascii() and key[3:].isdigit():
        return f"$t_{{s{key[3:]}}}$"
    return symbol(key) if "." not in key else words(key)


def time_label(problem: Problem, name: str = "time") -> str:
    return f"{name} ({words(problem.time_unit, 20)})" if problem.time_unit else name


def inches(label: str, size: float | None = None) -> float:
    """The width of a label's longest line."""
    font = font_manager.FontProperties(size=size or rcParams["font.size"])
    measure = text_to_path.get_text_width_height_descent
    return max(measure(line, font, is_math_text(line))[0] if line else 0 for line in label.split("\n")) / 72
