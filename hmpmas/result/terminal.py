"""The pieces from which reports for the terminal are built. They show any text as it is."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterable, Iterator, Sequence

from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from hmpmas.result.text import WIDTH, plain

Blocks = Iterator[RenderableType]
# Of a name with more members than the first, only so many are listed at either extreme.
MOST_MEMBERS, EXTREMES = 5, 2


def print_blocks(blocks: Iterable[RenderableType], console: Console) -> None:
    """In lines short enough to read, and without the spaces with which rich pads them."""
    options = console.options.update_width(min(console.width, WIDTH))
    lines = []
    for block in blocks:
        for segments in console.render_lines(block, options, pad=False):
            line = Text.assemble(*((segment.text, segment.style or "") for segment in segments))
            line.rstrip()
            lines.append(line)
    console.print(Text("\n").join(lines), soft_wrap=True)


def printed(show: Callable[[Console], None]) -> str:
    """What `show` prints, as plain text."""
    text = io.StringIO()
    show(
        Console(
            file=text,
            width=WIDTH,
            markup=False,
            emoji=False,
            highlight=False,
            color_system=None,
            force_jupyter=False,
        )
    )
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines()).rstrip()


def text(content: str, style: str = "") -> Text:
    return Text(plain(content), style)


def heading(title: str, remark: str = "") -> Text:
    return Text.assemble("\n", text(title, "bold"), text(f": {remark}" if remark else ""))


def indented(block: RenderableType) -> RenderableType:
    return Padding(block, (0, 0, 0, 3), expand=False)


def table(headers: Sequence[str], alignments: str, rows: Sequence[Sequence[str]]) -> RenderableType:
    """`alignments` has `<` or `>` for each column, and `headers` may be empty."""
    grid = Table(box=None, pad_edge=False, show_header=bool(headers), header_style="dim")
    for header, alignment in zip(headers or [""] * len(alignments), alignments, strict=True):
        grid.add_column(header, justify="right" if alignment == ">" else "left", overflow="fold")
    for row in rows:
        grid.add_row(*map(text, row))
    return indented(grid)
