"""What every result shares: a table for notebooks, and plain data for JSON."""

import dataclasses
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from numbers import Complex, Integral, Real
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

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain data, which strict JSON accepts.

        Returns
        -------
        dict
            An array becomes nested lists, a complex number has ``"real"`` and ``"imag"``, and a
            StateSpace has its matrices, ``"dt"`` and signal names. Infinity is ``"Infinity"``,
            which `float` reads, and NaN is None. A model or a function becomes a description: to
            keep those, pickle the result.
        """
        return {name: _plain(value) for name, value in _public_fields(self)}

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


def _plain(value: Any) -> Any:
    control = sys.modules.get("control")  # without it there is no system, and it loads slowly
    match value:
        case None | bool() | str():
            return value
        case np.ndarray() | np.bool_():
            return _plain(value.tolist())
        case Complex():
            return _plain_number(value)
        case Result():
            return value.to_dict()
        case Mapping():
            return {str(key): _plain(item) for key, item in value.items()}
        case list() | tuple() | range():
            return [_plain(item) for item in value]
        case _ if control is not None and isinstance(value, control.StateSpace):
            matrices = {name: getattr(value, name) for name in ("A", "B", "C", "D", "dt")}
            return _plain(matrices | {"inputs": value.input_labels, "outputs": value.output_labels})
        case _:
            text = repr(value)
            return type(value).__name__ if " at 0x" in text else text


def _plain_number(value: Any) -> Any:
    if isinstance(value, Integral):
        return int(value)
    if not isinstance(value, Real):
        return {"real": _plain_number(value.real), "imag": _plain_number(value.imag)}
    if math.isfinite(value):
        return float(value)
    return None if math.isnan(value) else "Infinity" if float(value) > 0 else "-Infinity"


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
