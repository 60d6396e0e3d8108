"""A result as a short summary, in text and in HTML."""

import html
from typing import Any

import numpy as np
import pandas as pd

from pymc_ace.tables.sheet import Sheet

_TABLE_STYLE: dict[str, Any] = {
    "index": False,
    "max_rows": 30,
    "max_cols": 16,
    "float_format": lambda value: f"{value + 0.0:.5g}",  # adding zero turns -0 into 0
}


def printable(text: object) -> str:
    """`text` with control characters spelled out, so that a terminal does not obey them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def counted(number: int, noun: str) -> str:
    """Such as "1 run" or "2 runs"."""
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"


def _runs(sheet: Sheet) -> pd.DataFrame:
    """The distinct runs with their replicates, or all the runs in order where that matters."""
    headers = list(sheet.table.columns)
    # Columns go by position until the end, as a user's header may clash with one that is added.
    table = sheet.table.set_axis(range(len(headers)), axis=1)
    if sheet.order_matters:
        table.insert(0, "run", sheet.table.index.astype(str).map(printable))
        headers.insert(0, sheet.table.index.name)
    else:
        table.insert(0, "block", np.array(sheet.blocks))
        replicates = table.value_counts(sort=False).sort_index()  # block by block, as they are run
        table = replicates.reset_index().drop(columns="block")
        headers.append("replicates")
    for position, header in enumerate(sheet.table.columns):
        if header in sheet.categories:
            labels = sheet.categories[header].decoded(table[position].to_numpy())
            table[position] = [printable(label) for label in labels]
    return table.set_axis([printable(header) for header in headers], axis=1)


def as_text(lines: list[str], sheet: Sheet) -> str:
    if not sheet.inputs:  # there was nothing to choose
        return "\n".join(lines)
    return "\n".join([*lines, _runs(sheet).to_string(**_TABLE_STYLE)])


def as_html(lines: list[str], sheet: Sheet) -> str:
    title, *rest = map(html.escape, lines)
    table = _runs(sheet).to_html(**_TABLE_STYLE) if sheet.inputs else ""
    # The classes keep notebooks from typesetting dollar signs in names as mathematics.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<p><strong>{title}</strong><br>{'<br>'.join(rest)}</p>{table}</div>"
