"""Lay out sections of prose, tables and pictures, for a terminal or as one HTML page."""

import base64
import io
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from importlib.resources import files
from itertools import zip_longest
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDTH = 88
_NUMBER = re.compile(r"[-+]?\d[\d./%e+-]*|any|none found|unknown|unstable|-|")
_LONGEST_CELL = 44  # characters, beyond which a terminal's cell goes on in the next line


@dataclass(frozen=True)
class Picture:
    """A figure that is drawn only if a page is made. Its height is in inches."""

    caption: str
    draw: Callable[["Axes"], object]
    height: float = 3.6


@dataclass(frozen=True)
class Section:
    """A heading over paragraphs, a table given by columns, a list and pictures. All plain text.

    A page stresses the paragraph that equals ``emphasis``. ``formula`` stands above the table.
    """

    title: str
    paragraphs: Sequence[str] = ()
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    points: Sequence[str] = ()
    pictures: Sequence[Picture] = ()
    emphasis: str = ""
    formula: str = ""


def text(title: str, sections: Sequence[Section]) -> str:
    """Return the sections as wrapped text, without their pictures."""
    parts = [title]
    for section in sections:
        blocks = [_wrapped(paragraph, "  ") for paragraph in section.paragraphs]
        blocks.append(section.formula and f"    {section.formula}")
        blocks.append(_text_table(section.columns))
        blocks.append("\n".join(_wrapped(point, "  - ") for point in section.points))
        parts.append(f"{section.title}\n" + "\n\n".join(filter(None, blocks)))
    return "\n\n".join(parts)


def _wrapped(words: str, lead: str) -> str:
    return textwrap.fill(
        words,
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_on_hyphens=False,
        break_long_words=False,
    )


def _is_words(cells: Sequence[str]) -> bool:
    """Tell whether a column is read from the left."""
    return not all(map(_NUMBER.fullmatch, cells))


def _text_table(columns: Mapping[str, Sequence[str]]) -> str:
    wrapped = [
        [
            textwrap.wrap(cell, _LONGEST_CELL, break_long_words=False, break_on_hyphens=False)
            for cell in (name, *cells)
        ]
        for name, cells in columns.items()
    ]
    formats = [
        f"{'<' if _is_words(cells) else '>'}{max(len(line) for cell in column for line in cell)}"
        for cells, column in zip(columns.values(), wrapped, strict=True)
    ]
    return "\n".join(
        ("    " + "   ".join(map(format, line, formats, strict=True))).rstrip()
        for row in zip(*wrapped, strict=True)
        for line in zip_longest(*row, fillvalue="")
    )


def page(title: str, sections: Sequence[Section]) -> str:
    """Return an HTML page that runs no script and loads nothing."""
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"{_tag('title', title)}\n<style>\n{style}</style>\n</head>\n<body>",
            _tag("h1", title),
            *map(_html_section, sections),
            "</body>\n</html>\n",
        ]
    )


def fragment(title: str, sections: Sequence[Section]) -> str:
    """Return the sections as HTML for a notebook, without their pictures."""
    bare = (_html_section(replace(section, pictures=()), "h4") for section in sections)
    return "\n".join([_tag("h3", title), *bare])


def _tag(name: str, words: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(words)}</{name}>"


def _html_section(section: Section, heading: str = "h2") -> str:
    parts = [_tag(heading, section.title)]
    for words in section.paragraphs:
        parts.append(_tag("p", words, ' class="headline"' * (words == section.emphasis)))
    if section.formula:
        parts.append(_tag("p", section.formula, ' class="formula"'))
    if section.columns:
        parts.append(_html_table(section.columns))
    if section.points:
        parts += ["<ul>", *(_tag("li", point) for point in section.points), "</ul>"]
    return "\n".join(["<section>", *parts, *map(_html_picture, section.pictures), "</section>"])


def _html_table(columns: Mapping[str, Sequence[str]]) -> str:
    marked = []
    for name, cells in columns.items():
        side = ' class="words"' * _is_words(cells)
        marked.append([_tag("th", name, side), *(_tag("td", cell, side) for cell in cells)])
    rows = (f"<tr>{''.join(row)}</tr>" for row in zip(*marked, strict=True))
    return "\n".join(['<div class="table"><table>', *rows, "</table></div>"])


def _html_picture(picture: Picture) -> str:
    from matplotlib.figure import Figure  # not pyplot, so that no backend is chosen

    figure = Figure((8, picture.height), layout="constrained")
    image = io.BytesIO()
    picture.draw(figure.subplots())
    figure.savefig(image, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    caption = _tag("figcaption", picture.caption)
    return f'<figure><img alt="{escape(picture.caption)}" src="{source}">{caption}</figure>'
