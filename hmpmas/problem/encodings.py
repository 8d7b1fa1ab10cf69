"""Text that is not UTF-8: whether it passes for Windows-1252, and if not, what it may be.

A few words are too little to tell the other encodings apart, so each reading is shown and none is guessed.
"""

from __future__ import annotations

import re
from contextlib import suppress

from hmpmas.problem.mistakes import quote

_OTHERS = ("cp1251", "gbk", "big5", "shift_jis", "euc_jp", "euc_kr")
_LETTER = r"[\xc0-\xd6\xd8-\xf6\xf8-\xff\x8a\x8c\x8e\x9a\x9c\x9e]"
# Western text has these where other encodings have the first byte of a character, such as ‡ or ¥, only once in a while.
_RARE = r"[\x82\x84\x86-\x89\x8b\x98\x99\x9b\xa4-\xa6\xa8\xac\xaf\xb4\xb6\xb8]"
_NOT_WESTERN = re.compile(
    "|".join(
        [
            r"[\x81\x83\x8d\x8f\x90\x9d]",
            # Western words have their accents between plain letters, and hardly ever three in a row.
            rf"[\x80-\xff]{{4}}|{_LETTER}{{3}}",
            rf"(?<![A-Za-z\x80-\xff])(?=[\x80-\xff]?{_LETTER})[\x80-\xff]{{2,3}}(?![A-Za-z\x80-\xff])",
            rf"{_RARE}[\x40-\xff]{_RARE}|[\x88\x89\x8b\x98\x99\x9b][\x80-\xff]",
        ]
    ).encode()
)
_WORD = re.compile(rb"(?:[\x80-\xff][\x40-\x7e]?){1,12}")


class NotWestern(UnicodeError):
    """Its text shows the word in doubt."""


def western(line: bytes, number: int, has_comments: bool) -> str:
    """Raises `NotWestern`. What a comment says does not matter."""
    meant = re.split(rb"(?:^|\s)#", line)[0] if has_comments else line
    if doubt := _NOT_WESTERN.search(meant):
        word = next(match[0] for match in _WORD.finditer(meant) if match.end() > doubt.start())
        readings = []
        for encoding in _OTHERS:
            with suppress(UnicodeError):
                readings.append(f"{quote(word.decode(encoding))} in {encoding}")
        such = f", such as {', '.join(readings)}" * bool(readings)
        raise NotWestern(f"text in a legacy encoding on line {number}{such}")
    return line.decode("cp1252", "replace")
