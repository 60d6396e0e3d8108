"""A result as a short summary, in text and in HTML."""

import html
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from pymc_ace.results.result import Result

_MOST_ROWS, _MOST_COLUMNS = 30, 16


def printable(text: object) -> str:
    """`text` with control characters spelled out, so that a terminal does not obey them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def _runs(result: "Result") -> pd.DataFrame:
    """The distinct runs with their numbers, or all the runs in order where that matters."""
    sheet = result._sheet
    table = sheet.table.set_axis(range(sheet.table.shape[1]), axis=1)
    headers = list(sheet.table.columns)
    if sheet.order_matters:
        table.insert(0, -1, sheet.table.index.map(printable))
        headers.insert(0, sheet.table.index.name)
    else:
        # Block by block, as the experiment is run.
        table.insert(0, -1, np.array(sheet.blocks))
        table = table.value_counts(sort=False).sort_index().reset_index().iloc[:, 1:]
        headers.append("replicates")
    return table.set_axis([printable(header) for header in headers], axis=1)


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _lines(result: "Result") -> list[str]:
    status = "converged" if result.converged else "not converged"
    status = "interrupted" if result.interrupted else status
    starts = int(result.trace["loss"].notnull().any("draw").sum())
    lines = [f"Design of {_counted(len(result._sheet.table), 'run')}: {result.loss}"]
    if np.isfinite(result.gain):
        gain = f"{result.gain:.3g} {result.loss.unit}".rstrip()
        lines.append(f"Gain over the median starting design: {gain}")
    best = f"best of {_counted(starts, 'start')}" if starts > 1 else _counted(starts, "start")
    lines += [f"Search: {status}, {best}", *(f"Warning: {text}" for text in result.warnings)]
    return [printable(line) for line in lines]


def _table_options() -> dict[str, Any]:
    sizes = {"max_rows": _MOST_ROWS, "max_cols": _MOST_COLUMNS}
    return {"index": False, "float_format": lambda value: f"{value + 0.0:.5g}", **sizes}


def as_text(result: "Result") -> str:
    return "\n".join([*_lines(result), _runs(result).to_string(**_table_options())])


def as_html(result: "Result") -> str:
    title, *rest = map(html.escape, _lines(result))
    table = _runs(result).to_html(**_table_options())
    # The classes keep notebooks from typesetting dollar signs in names as mathematics.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<p><strong>{title}</strong><br>{'<br>'.join(rest)}</p>{table}</div>"
