"""Bytes to text, whichever editor or spreadsheet saved them."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterable
from pathlib import Path

from hmpmas.errors import InputError, SystemFailure
from hmpmas.problem.encodings import NotWestern, check_western
from hmpmas.problem.mistakes import nearest, plain

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = (
    (b"\x89HDF", "an HDF5 file, such as a result"),
    (b"PK\x03\x04", "a zip archive, such as an Excel or Word file"),
    (b"%PDF", "a PDF file"),
    (b"{\\rtf", "rich text (RTF)"),
)
_SAVE_AS_TEXT = "Fix: check the path, or save the file as plain text in UTF-8."


def read_text(path: str | os.PathLike[str], limit: int, has_comments: bool = False) -> str:
    """The text of a file of at most `limit` bytes, with no byte-order mark and with Unix line ends."""
    shown = plain(os.fsdecode(path))
    try:
        return decoded(read_bytes(path, limit, _SIGNATURES), shown, has_comments=has_comments)
    except NotWestern as doubt:
        raise InputError(f"{shown}: found {doubt}, expected UTF-8.\n  Fix: save the file as UTF-8.") from None


def read_bytes(path: str | os.PathLike[str], limit: int, refused: Iterable[tuple[bytes, str]] = ()) -> bytes:
    shown = plain(os.fsdecode(path))
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit + 1)
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise InputError(f"{shown}: no such file.{_similar_file(Path(path))}") from None
    except OSError as error:
        if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
            raise InputError(f"{shown}: found a folder, expected a file.") from None
        raise SystemFailure(f"{shown}: cannot be read: {error.strerror}.") from None
    for signature, kind in refused:
        if data.startswith(signature):
            raise InputError(f"{shown}: found {kind}, expected plain text.\n  {_SAVE_AS_TEXT}")
    if len(data) > limit:
        raise InputError(f"{shown}: the file is too large: the limit on its size is {limit:,} bytes.")
    return data


def decoded(data: bytes, shown: str, encoding: str | None = None, has_comments: bool = False) -> str:
    """Raises `NotWestern` too."""
    try:
        text = data.decode(encoding) if encoding else _decode(data, has_comments)
    except NotWestern:
        raise
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(
            f"{shown}: found bytes that are not text, expected the encoding UTF-8, UTF-16 or Windows-1252.\n"
            f"  {_SAVE_AS_TEXT}"
        )
    # Old Windows programs end a file with Ctrl-Z.
    return re.sub(r"\r\r?\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _decode(data: bytes, has_comments: bool) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # UTF-16 with no mark shows by the zero half of each ASCII character.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        if b"\0" in data:
            raise
        return _decode_lines(data.removeprefix(codecs.BOM_UTF8).split(b"\n"), has_comments)


def _decode_lines(lines: Iterable[bytes], has_comments: bool) -> str:
    """One by one, since a file that two editors touched can hold both encodings."""
    texts, legacy = [], {}
    for number, line in enumerate(lines, 1):
        try:
            texts.append(line.decode("utf-8"))
        except UnicodeDecodeError:
            texts.append(line.decode("cp1252", "replace"))
            legacy[number] = line
    check_western(legacy, has_comments)
    return "\n".join(texts)


def _similar_file(path: Path) -> str:
    try:
        match = nearest(path.name, [entry.name for entry in path.parent.glob(f"*{path.suffix}")])
    except (OSError, ValueError):
        return ""
    return f" Did you mean {plain(str(path.parent / match))}?" if match else ""
