"""A result as a short summary, in text and in HTML."""

import html
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from pymc_ace.results.result import Result

_MOST_ROWS = 30


def printable(text: object) -> str:
    """`text` with control characters spelled out, so that a terminal shows rather than obeys them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def _runs(result: "Result") -> pd.DataFrame:
    table = result._sheet.table
    if result._sheet.order_matters:
        runs = table.reset_index(drop=True)
    else:
        counts = table.value_counts(sort=False).sort_index()
        runs = counts.index.to_frame(index=False, allow_duplicates=True)
        runs.insert(len(runs.columns), "replicates", counts.to_numpy(), allow_duplicates=True)
    return runs.rename(columns=printable)


def _lines(result: "Result") -> list[str]:
    starts = result.trace.sizes["chain"]
    status = "converged" if result.converged else "not converged"
    status = "interrupted" if result.interrupted else status
    lines = [
        f"Design of {len(result._sheet.table)} runs: {result.loss}",
        f"Gain over the median starting design: {result.gain:.3g} {result.loss.unit}".rstrip(),
        f"Search: {status}, best of {starts} start{'s' * (starts != 1)}",
        *(f"Warning: {warning}" for warning in result.warnings),
    ]
    return [printable(line) for line in lines]


def _number(value: float) -> str:
    return f"{value:.5g}"


def as_text(result: "Result") -> str:
    table = _runs(result).to_string(index=False, max_rows=_MOST_ROWS, float_format=_number)
    return "\n".join([*_lines(result), table])


def as_html(result: "Result") -> str:
    title, *rest = map(html.escape, _lines(result))
    table = _runs(result).to_html(index=False, max_rows=_MOST_ROWS, float_format=_number)
    # The classes keep notebooks from typesetting dollar signs in names as mathematics.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<p><strong>{title}</strong><br>{'<br>'.join(rest)}</p>{table}</div>"
