"""YAML text to plain data that remembers its lines.

The data is built from the parser's events, since PyYAML's own constructor takes `010` for 8 and `no` for
false, lets a duplicate key win in silence, and expands aliases without limit.
"""

from __future__ import annotations

import math
import re
from typing import Any

import yaml

from hmpmas.problem import limits
from hmpmas.problem.mistakes import Report, describe, quote, suggestion
from hmpmas.problem.syntax import NUMBER, decimal_comma

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_WORDS: dict[str, Any] = {
    spelling: value
    for word, value in {"": None, "~": None, "null": None, "true": True, "false": False}.items()
    for spelling in (word, word.title(), word.upper())
}
_WORDS |= {".inf": math.inf, "+.inf": math.inf, "-.inf": -math.inf, ".Inf": math.inf, "-.Inf": -math.inf}
_WORDS |= dict.fromkeys((".nan", ".NaN", ".NAN"), math.nan)
_TAGS = {
    None,
    "!",
    *(f"tag:yaml.org,2002:{x}" for x in ("str", "int", "float", "bool", "null", "map", "seq")),
}
# Their values are labels, in which 007 is not 7.
_LABEL_KEYS, _LABEL_SECTIONS = ("name", "unit"), ("groups", "where")

_ODD_SPACE = re.compile("[\f\v\xa0\u1680\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_TYPESET_DASH = re.compile(r"^( *)[–—−•](?= +(?:\w+:|<<:|[{&]))", re.MULTILINE)
_TYPESET_QUOTES = re.compile(r"(?:(?<=[:,] )|(?<=[\[{]))[“„‘]([^“”„‘’\"\n]*)[”“’](?= *(?:[,\]}#]|$))", re.M)
_MARKDOWN_FENCE = re.compile(r"^```(ya?ml)? *$", re.MULTILINE)
_TAB_INDENT = re.compile(r"^ *\t[ \t]*[^\s#]", re.MULTILINE)
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class Table(dict[str, Any]):
    """A mapping, with the line of each key, and the keys under which an anchor was set."""

    def __init__(self, line: int) -> None:
        self.line = line
        self.lines: dict[str, int] = {}
        self.anchored: set[str] = set()


def read_yaml(text: str, report: Report) -> Any:
    text = _tidy(text, report)
    try:
        return _Reader(text, report).document()
    except yaml.MarkedYAMLError as error:
        _explain(error, text.split("\n"), report)
    except (UnicodeError, OverflowError):
        report.stop(0, "an escape that stands for no character", "text", "write the character itself")


def _tidy(text: str, report: Report) -> str:
    """Undo what word processors and web pages do to pasted text."""
    text = re.sub("\r\n?|[\x85\u2028\u2029]", "\n", text)
    text = _MARKDOWN_FENCE.sub("", text)
    if not text.isascii() or "\f" in text or "\v" in text:
        text = _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text))
        text = _TYPESET_QUOTES.sub(r'"\1"', _TYPESET_DASH.sub(r"\1-", text))
    if match := _TAB_INDENT.search(text):
        line = text.count("\n", 0, match.start()) + 1
        fix = "replace the tabs by spaces, here and on the lines below; YAML allows no tab there"
        report.stop(line, "a tab as indentation", "spaces", fix)
    if match := _UNPRINTABLE.search(text):
        line = text.count("\n", 0, match.start()) + 1
        report.stop(line, f"the control character {quote(match[0])}", "text", "delete it")
    return text.replace("\t", " ")


def _explain(error: yaml.MarkedYAMLError, lines: list[str], report: Report) -> None:
    context, problem = error.context or "", error.problem or ""
    mark: Any = error.problem_mark
    if error.context_mark and re.search("flow|quoted|simple key", context):
        mark = error.context_mark
    index = min(mark.line if mark else 0, len(lines) - 1)
    while index and not lines[index].strip():
        index -= 1
    if "mapping values" in problem and index and re.match(r"[ -]*\w+(:\S| *=)", lines[index - 1]):
        index -= 1
    if "nesting depth" in problem:
        _too_deep(index + 1, report)
    text = lines[index].strip()[:500]
    if re.match(r"(- )?[\w >-]+=", text):
        fix = "write `name: value`, with a colon in place of ="
    elif re.match(r"(- )?[\w >-]+:[^\s]", text):
        fix = "put a space after the colon"
    elif "quoted" in context:
        fix = "close the quotation mark; a backslash needs single quotes"
    elif "flow" in context:
        fix = "close the bracket, put a comma between entries, and quote an entry that holds [ ] or { }"
    elif re.search(r": +([-?] |[*&!%@`|>]|[\[{\"'].*[\]}\"'] *[^\s#])", text):
        fix = "put the whole value in quotes, since YAML gives its first sign a meaning"
    elif "simple key" in context:
        fix = "write `name: value`; indent a line that continues the one above, and start a comment with #"
    else:
        fix = (
            "indent the line like its neighbours, write one `name: value` a line, and quote a value with `: `"
        )
    report.stop(index + 1, quote(text), f"valid YAML ({problem})", fix)


def _too_deep(line: int, report: Report) -> None:
    report.stop(line, "data nested too deeply", f"a depth within the limit of {limits.NESTING}")


def _scalar(text: str) -> Any:
    if text in _WORDS:
        return _WORDS[text]
    digits = text[1:] if text[0] in "+-" else text
    if not NUMBER.fullmatch(digits):
        return text
    if digits.isdigit() and len(digits) < 16:
        return int(text)
    return float(text) if math.isfinite(float(text)) else text


def _is_unclosed(text: str) -> bool:
    return text.count("(") > text.count(")")


class _Reader:
    def __init__(self, text: str, report: Report) -> None:
        self.parser = _LOADER(text)
        self.report = report
        # Each anchor's value, with the values and characters that an alias to it adds.
        self.anchors: dict[str, tuple[Any, int, int]] = {}
        self.values = self.characters = self.anchors_set = 0

    def document(self) -> Any:
        data = None
        while not isinstance(event := self.parser.get_event(), yaml.StreamEndEvent):
            if isinstance(event, yaml.DocumentStartEvent):
                line = max(self.parser.peek_event().start_mark.line, 1)
                more = self.value(self.parser.get_event(), 0)
                if data is not None and more is not None:
                    fix = "remove the `---`, or give each problem its own file"
                    self.report.stop(line, "a second YAML document", "only one", fix)
                data = more if data is None else data
        return data

    def value(self, event: Any, depth: int, as_text: bool = False) -> Any:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            return self.alias(str(event.anchor), line)
        if event.tag not in _TAGS:
            self.report.stop(line, f"the YAML tag {quote(event.tag)}", "plain data", "remove the tag")
        if depth > limits.NESTING:
            _too_deep(line, self.report)
        values, characters = self.values, self.characters
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if as_text or event.style else _scalar(event.value)
            self.count(line, 1, len(event.value))
        else:
            self.count(line, 1, 0)
            read = self.mapping if isinstance(event, yaml.MappingStartEvent) else self.sequence
            value = read(event, depth + 1, as_text)
        if event.anchor:
            self.anchors[event.anchor] = value, self.values - values, self.characters - characters
            self.anchors_set += 1
        return value

    def alias(self, name: str, line: int) -> Any:
        if name not in self.anchors:
            fix = suggestion(name, self.anchors, "set the anchor first; an expression cannot start with *")
            self.report.stop(line, f"the alias {quote('*' + name)}", "one whose anchor stands above it", fix)
        value, values, characters = self.anchors[name]
        self.count(line, values, characters)
        return value

    def count(self, line: int, values: int, characters: int) -> None:
        self.values += values
        self.characters += characters
        if self.values > limits.VALUES or self.characters > limits.CHARACTERS:
            expected = f"at most the limit of {limits.VALUES:,} values and {limits.CHARACTERS:,} characters"
            self.report.stop(line, "too much data, counting what aliases expand to", expected)

    def sequence(self, start: Any, depth: int, as_text: bool) -> list[Any]:
        items = []
        while not isinstance(event := self.parser.get_event(), yaml.SequenceEndEvent):
            item = self.value(event, depth, as_text)
            items.append(self.rejoin(item, event, in_mapping=False) if start.flow_style else item)
        return items

    def mapping(self, start: Any, depth: int, as_text: bool) -> Table:
        table = Table(start.start_mark.line + 1)
        merged: list[Table] = []
        while not isinstance(event := self.parser.get_event(), yaml.MappingEndEvent):
            line, anchors_set = event.start_mark.line + 1, self.anchors_set
            key = self.value(event, depth, as_text=True)
            if not isinstance(key, str):
                self.report.stop(line, f"{describe(key)} as a key", "a name", "put the key in quotes")
            value_event = self.parser.get_event()
            is_nested = not isinstance(value_event, yaml.ScalarEvent)
            holds_labels = key in _LABEL_SECTIONS and is_nested and not value_event.anchor
            value = self.value(
                value_event, depth, key in _LABEL_KEYS or holds_labels or (as_text and not value_event.anchor)
            )
            if start.flow_style:
                value = self.rejoin(value, value_event, in_mapping=True)
            if key == "<<":
                merged += self.merged_tables(value, line)
            elif key in table:
                expected = f"each key once (it is also on line {table.lines[key]})"
                fix = "add the two rates in one entry" if "->" in key else "remove or rename one of them"
                self.report.add(line, f"the duplicate key {quote(key)}", expected, fix)
            else:
                table[key], table.lines[key] = value, line
                if self.anchors_set > anchors_set:
                    table.anchored.add(key)
        return _merge(table, merged) if merged else table

    def merged_tables(self, value: Any, line: int) -> list[Table]:
        tables = value if isinstance(value, list) else [value]
        if all(isinstance(table, Table) for table in tables):
            return tables
        self.report.add(line, f"{describe(value)} after `<<`", "a mapping to merge", "write `<<: *anchor`")
        return []

    def rejoin(self, value: Any, event: Any, in_mapping: bool) -> Any:
        """Inside { } and [ ] YAML splits at every comma. Say so, and read on as the writer meant."""
        if not isinstance(event, yaml.ScalarEvent) or event.style:
            return value
        text, line = event.value, event.start_mark.line + 1  # type: ignore[union-attr]
        pieces = [text]
        # Bounded, so that one bracket left open does not swallow a long list.
        while _is_unclosed(", ".join(pieces)) and len(pieces) < 50 and self.next_piece():
            pieces.append(self.take_piece(in_mapping))
        if len(pieces) > 1:
            whole = ", ".join(pieces)
            found = f"{quote(text)}, since inside {{ }} or [ ] YAML splits an expression at the comma"
            self.report.add(line, found, "the whole expression", "quote it: " + quote(f'"{whole}"'))
            return whole
        if in_mapping and (whole_part := re.search(r"(?<![\w.])[0-9]+$", text[-40:])):
            fraction = re.match("[0-9]+", self.next_piece())
            if fraction and self.parser.peek_event().start_mark.index == event.end_mark.index + 1:  # type: ignore[union-attr]
                self.report.add(line, *decimal_comma(whole_part[0], fraction[0]).args)
                return f"{text}.{self.take_piece(in_mapping)}"
        return value

    def next_piece(self) -> str:
        event = self.parser.peek_event()
        return event.value if isinstance(event, yaml.ScalarEvent) and not event.style else ""

    def take_piece(self, in_mapping: bool) -> str:
        piece = self.parser.get_event().value
        if in_mapping:
            self.value(self.parser.get_event(), limits.NESTING // 2)
        return piece


def _merge(own: Table, merged: list[Table]) -> Table:
    """A mapping's own keys win, then those of the first mapping merged. Merged keys come first in order."""
    table = Table(own.line)
    table.anchored = own.anchored
    for source in merged:
        for key in source:
            if key not in table:
                table[key], table.lines[key] = source[key], source.lines[key]
    table.update(own)
    table.lines.update(own.lines)
    return table
