"""A result as a short summary, in text and in HTML."""

import html
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.tables.sheet import Sheet

_STYLE: dict[str, Any] = {"index": False, "max_rows": 30, "max_cols": 16}
_STYLE["float_format"] = lambda value: f"{value + 0.0:.5g}"


def printable(text: object) -> str:
    """`text` with control characters spelled out, so that a terminal does not obey them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def _runs(sheet: Sheet) -> pd.DataFrame:
    """The distinct runs with their numbers, or all the runs in order where that matters."""
    table = sheet.table.set_axis(range(sheet.table.shape[1]), axis=1)
    headers = list(sheet.table.columns)
    if sheet.order_matters:
        table.insert(0, -1, sheet.table.index.astype(str).map(printable))
        headers.insert(0, sheet.table.index.name)
    else:
        # Block by block, as the experiment is run.
        table.insert(0, -1, np.array(sheet.blocks))
        table = table.value_counts(sort=False).sort_index().reset_index().iloc[:, 1:]
        headers.append("replicates")
    for position, header in enumerate(sheet.table.columns):
        if own := sheet.categories.get(header):
            table[position] = list(map(printable, own.decoded(table[position].to_numpy())))
    return table.set_axis([printable(header) for header in headers], axis=1)


def as_text(lines: list[str], sheet: Sheet) -> str:
    return "\n".join([*lines, _runs(sheet).to_string(**_STYLE)])


def as_html(lines: list[str], sheet: Sheet) -> str:
    title, *rest = map(html.escape, lines)
    table = _runs(sheet).to_html(**_STYLE)
    # The classes keep notebooks from typesetting dollar signs in names as mathematics.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<p><strong>{title}</strong><br>{'<br>'.join(rest)}</p>{table}</div>"
