"""What every result shares: one way to show itself in a notebook."""

import dataclasses
from collections.abc import Iterable, Sequence
from html import escape
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

_LEFT = ' style="text-align: left"'


class Table(NamedTuple):
    """A summary whose first column names the rows. A row that holds None is left out.

    >>> "0.3333" in Table("Margin", [("proved", 1 / 3), ("found", None)]).html()
    True
    """

    title: str
    rows: Iterable[Sequence[Any]]
    header: Sequence[str] = ()

    def html(self) -> str:
        lines = [f"<table><caption{_LEFT}><b>{escape(self.title)}</b></caption>"]
        if self.header:
            lines.append(_row(f"<th{_LEFT}>{escape(name)}</th>" for name in self.header))
        for name, *values in self.rows:
            if all(value is not None for value in values):
                cells = (f"<td{_LEFT}>{_text(value)}</td>" for value in values)
                lines.append(_row([f"<th{_LEFT}>{_text(name)}</th>", *cells]))
        return "\n".join([*lines, "</table>"])


class Result:
    """The base of the dataclasses that public functions return."""

    def _table(self) -> Table:
        """Return the summary. By default it lists the fields that are numbers, arrays or text."""
        plain = str | Real | np.bool_ | np.ndarray
        rows = [(name, value) for name, value in _public_fields(self) if isinstance(value, plain)]
        return Table(type(self).__name__, rows)

    def _repr_html_(self) -> str:
        return self._table().html()


def _public_fields(result: Any) -> list[tuple[str, Any]]:
    names = (field.name for field in dataclasses.fields(result))
    return [(name, getattr(result, name)) for name in names if not name.startswith("_")]


def _row(cells: Iterable[str]) -> str:
    return f"<tr>{''.join(cells)}</tr>"


def _text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, np.ndarray):
        return f"<pre>{escape(np.array2string(value, precision=4, threshold=100))}</pre>"
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{value:.4g}"
    return escape(str(value))
