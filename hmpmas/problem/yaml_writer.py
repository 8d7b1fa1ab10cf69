"""A document as YAML that any reader takes the same way. Sweeps write one a point, and PyYAML is too slow."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

_BARE = re.compile(r"(?:[^\W\d]|\(|-[\w(>]|[0-9.]+ ?[*/^])[\w .+*/^()<>=-]*(?<! )")
_KEYWORDS = {"y", "n", "yes", "no", "on", "off", "true", "false", "null"}
_NEEDS_ESCAPE = re.compile(r"[^\w !#-\[\]-~]")


def yaml_text(document: Mapping[str, Any]) -> str:
    return "\n".join(_lines(document)) + "\n"


def _lines(mapping: Mapping[str, Any]) -> Iterator[str]:
    for key, value in mapping.items():
        if isinstance(value, dict) and value:
            yield f"{_text(key)}:"
            yield from ("  " + line for line in _lines(value))
        elif isinstance(value, list) and value and all(isinstance(item, dict) and item for item in value):
            yield f"{_text(key)}:"
            for item in value:
                yield from (("    " if i else "  - ") + line for i, line in enumerate(_lines(item)))
        else:
            yield f"{_text(key)}: {_inline(value)}"


def _inline(value: Any) -> str:
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_text(key)}: {_inline(item)}" for key, item in value.items()) + "}"
    if value is None or isinstance(value, bool):
        return "null" if value is None else str(value).lower()
    if not math.isfinite(value):
        return repr(value).replace("inf", ".inf").replace("nan", ".nan")
    # YAML 1.1 takes 1e-05 for text unless it has a point.
    return repr(value) if "." in repr(value) else repr(value).replace("e", ".0e")


@functools.lru_cache(maxsize=1 << 15)
def _text(text: str) -> str:
    if _BARE.fullmatch(text) and text.lower() not in _KEYWORDS and not re.fullmatch(r"-[0-9][\w.+-]*", text):
        return text
    return '"' + _NEEDS_ESCAPE.sub(_escape, text) + '"'


def _escape(match: re.Match[str]) -> str:
    character = match[0]
    if character in '"\\':
        return "\\" + character
    # Typeset quotes and odd spaces are escaped, or the reader would tidy them.
    if character.isprintable() and character not in "“”„‘’":
        return character
    return f"\\u{ord(character):04x}" if ord(character) < 0x10000 else f"\\U{ord(character):08x}"
