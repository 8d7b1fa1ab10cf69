"""Users' names and words as TeX. No character of theirs is passed on unless it is known to be harmless."""

from __future__ import annotations

import re
import unicodedata

# Letters that look Latin in print (omicron and most capitals) have no command in TeX.
_GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ",
        re.findall(
            r"\w+",
            "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
            "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega",
        ),
        strict=True,
    )
)
_LETTER = "|".join([*_GREEK.values(), *_GREEK, "[A-Za-z]"])
_SYMBOL = re.compile(rf"({_LETTER})([0-9]*)((?:_(?:[A-Za-z0-9]+|[{''.join(_GREEK)}]))*)")

_ESCAPES = {
    **{character: "\\" + character for character in "#%&_{}"},
    **{character: "{" + character + "}" for character in "[]-"},
    **{letter: f"$\\{name}$" for letter, name in _GREEK.items()},
    **{letter: letter for letter in "ßøØæÆœŒłŁ–—‘’“”"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "$": r"$\mathdollar$",
    '"': "''",
    "`": "{`}",
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0308\u030a\u030c\u0327", "`'^~=u\"rvc", strict=True)
)


def tex_symbol(name: str) -> str | None:
    """`beta_s` as a letter with subscripts, for LaTeX and for mathtext. None for a name that is a word."""
    match = _SYMBOL.fullmatch(name)
    if match is None:
        return None
    letter, digits, rest = match.groups()
    subscripts = [_letter(part) for part in [digits, *rest.split("_")] if part]
    return _letter(letter) + ("_{" + ",".join(subscripts) + "}" if subscripts else "")


def _letter(part: str) -> str:
    part = _GREEK.get(part, part)
    if part in _GREEK.values():
        return "\\" + part
    return part if len(part) == 1 or part.isdigit() else rf"\mathrm{{{part}}}"


def tex_name(name: str) -> str:
    """Any name, for LaTeX's math mode."""
    if name.isascii() and name.isdigit():
        return name
    return tex_symbol(name) or rf"\textit{{{tex_text(name)}}}"


def tex_text(text: str) -> str:
    """Any words, for LaTeX's text mode. What the standard fonts lack is given by its code point."""
    return "".join(_character(character) for character in text)


def _character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isascii() and character.isprintable():
        return character
    parts = unicodedata.normalize("NFD", character)
    base, marks = parts[0], parts[1:]
    if base.isascii() and base.isalpha() and marks in _ACCENTS:
        return f"\\{_ACCENTS[marks]}{{{base}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"
