"""Text that is not UTF-8: whether it passes for Windows-1252, and if not, what it may be.

A few words are too little to tell the other encodings apart, so each reading is shown and none is guessed.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress

from hmpmas.problem.mistakes import quote

_OTHERS = ("cp1251", "gbk", "big5", "shift_jis", "euc_jp", "euc_kr")
_LETTER = r"[\xc0-\xd6\xd8-\xf6\xf8-\xff\x8a\x8c\x8e\x9a\x9c\x9e]"
# Western text has these where other encodings have the first byte of a character, such as ‡ or ¥, only once in a while.
_RARE = r"[\x82\x84\x86-\x89\x8b\x98\x99\x9b\xa4-\xa6\xa8\xac\xaf\xb4\xb6\xb8]"
_FOREIGN = (
    r"[\x81\x83\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|"
    rf"{_RARE}[\x40-\xff]{_RARE}|[\x88\x89\x8b\x98\x99\x9b][\x80-\xff]"
)
# Western words have their accents between plain letters, and seldom three in a row. A foreign word may be this short.
_SHORT = "|".join(
    [
        rf"{_LETTER}{{3}}",
        rf"(?<![A-Za-z\x80-\xff])(?=[\x80-\xff]?{_LETTER})[\x80-\xff]{{2,3}}(?![A-Za-z\x80-\xff])",
        # No Western word starts with ¤ or ¨, as 女 and 男 do in Big5, whose second bytes may be plain letters.
        r"(?<![0-9A-Za-z])[\x88\x98\xa4-\xa6\xa8\xac\xaf\xb6\xb8][A-Za-z]",
    ]
)
_SURE, _IN_DOUBT = re.compile(_FOREIGN.encode()), re.compile(f"{_FOREIGN}|{_SHORT}".encode())
# One accent among plain letters, as in `café` and `Älter`, which the other encodings hardly ever give.
_ACCENTED = re.compile(
    "|".join(
        [
            rf"[A-Za-z][a-z]{{2}}(?=[\xdf-\xff]){_LETTER}(?![\x80-\xff])",
            rf"(?<![\x80-\xff])(?:[A-Za-z]{_LETTER}|{_LETTER}[a-z])[a-z]",
        ]
    ).encode()
)
# «», with or without the French spaces, “”, „“ and ‘’. The closing one is no first byte of a character.
_QUOTES = ((r"\xab\xa0?", r"\xa0?\xbb"), (r"\x93", r"\x94"), (r"\x84", r"\x93"), (r"\x91", r"\x92"))
_QUOTED = re.compile(
    "|".join(
        rf"(?<![\x80-\xff]){left}(.{{1,200}}?){right}(?![\x40-\xff])" for left, right in _QUOTES
    ).encode()
)
# Icelandic and Estonian words of accents alone that spell no word in the other encodings.
_KNOWN = {word.encode("cp1252") for word in ("þú", "þá", "þó", "öö")}
_WORD = re.compile(rb"(?:[\x80-\xff][\x40-\x7e]?){1,12}")


class NotWestern(UnicodeError):
    """Its text shows the word in doubt."""


def check_western(lines: Mapping[int, bytes], has_comments: bool) -> None:
    """`lines` are all those of a file that are not UTF-8, by number. Raises `NotWestern`.

    A comment may be in any encoding, but it is evidence of what the short words elsewhere are.
    """
    bare = {number: _QUOTED.sub(rb'"\1\2\3\4"', line) for number, line in lines.items()}
    whole = b"\n".join(bare.values())
    if not _SURE.search(whole) and len(set(_ACCENTED.findall(whole))) >= len(
        set(_IN_DOUBT.findall(whole)) - _KNOWN
    ):
        return
    for number, line in bare.items():
        meant = re.split(rb"(?:^|\s)#", line)[0] if has_comments else line
        if doubt := _IN_DOUBT.search(meant):
            word = next(match[0] for match in _WORD.finditer(meant) if match.end() > doubt.start())
            raise NotWestern(f"text in a legacy encoding on line {number}{_readings(word)}")


def _readings(word: bytes) -> str:
    readings = []
    for encoding in _OTHERS:
        with suppress(UnicodeError):
            readings.append(f"{quote(word.decode(encoding))} in {encoding}")
    return f", such as {', '.join(readings)}" * bool(readings)
