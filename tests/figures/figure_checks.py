"""What a reader would notice in a figure."""

from itertools import combinations

from matplotlib.text import Text

from hmpmas.figures.canvas import styled


def lettering(figure):
    """Every piece of text that is drawn, with its box in pixels."""
    drawn = []
    for text in figure.findobj(Text):

        def record(renderer, text=text):
            if text.get_visible() and text.get_text().strip():
                drawn.append((text.get_text(), text.get_window_extent(renderer)))

        text.draw = record
    with styled():
        figure.draw_without_rendering()
    return drawn


def tidy_words(figure):
    """The figure's words, once it is checked that none is cut off or overlaps, and that no panel is empty."""
    drawn = lettering(figure)
    page = figure.bbox.padded(1)
    assert [text for text, box in drawn if not (page.contains(*box.p0) and page.contains(*box.p1))] == []
    pairs = combinations([(text, box.padded(-1)) for text, box in drawn], 2)
    assert [(a, b) for (a, first), (b, second) in pairs if first.overlaps(second)] == []
    assert all(axes.has_data() for axes in figure.axes)
    return [text for text, _ in drawn]


def panel(figure, label):
    return next(axes for axes in figure.axes if label in (axes.get_ylabel(), axes.get_title()))


def legend(axes):
    box = axes.get_legend()
    return {text.get_text(): handle for text, handle in zip(box.get_texts(), box.legend_handles, strict=True)}
