"""Measure every figure in docs/performance.md.

    python tests/benchmarks/run.py [--write] [NAME ...]

A name is that of a table, or of one measurement in it. The default is all the tables, for which
Bambi, pymc-marketing, nutpie, scikit-learn and questplus are needed. `--write` puts whole tables
into the page, each below the comment that names it.
"""

import argparse
import re
from pathlib import Path

from measure import in_own_process  # first, as it puts the tests' models on the path

# isort: split
import accuracy
import adaptive
import answers
import mixed
import power
import searches
import simulated

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
MODULES = (searches, accuracy, answers, mixed, power, simulated, adaptive)
TABLES = {name: table for module in MODULES for name, table in module.TABLES.items()}


def line(cells):
    return f"| {' | '.join(cells)} |\n"


def measured(table, names):
    """The table in Markdown. Its rows are printed as they come."""
    text = line(table.columns) + "|---" * len(table.columns) + "|\n"
    print(f"\n{text}", end="", flush=True)
    for name in names:
        rows = "".join(map(line, in_own_process(table.measurements[name])))
        print(rows, end="", flush=True)
        text += rows
    return text


def write(name, text):
    old_table = rf"(?<=<!-- measured: {name} -->\n\n)(\|.*\n)+"
    page, count = re.subn(old_table, lambda _: text, PAGE.read_text(encoding="utf-8"))
    if count != 1:
        raise ValueError(f"{PAGE.name} needs one table below <!-- measured: {name} -->.")
    PAGE.write_text(page, encoding="utf-8")


def main():
    known = "\n".join(f"{name}: {' '.join(table.measurements)}" for name, table in TABLES.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=known, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    wanted = set(options.names or TABLES)
    if unknown := wanted.difference(TABLES, *(table.measurements for table in TABLES.values())):
        parser.error(f"unknown names: {sorted(unknown)}; see --help")

    for name, table in TABLES.items():
        if name in wanted:
            text = measured(table, table.measurements)
            if options.write:
                write(name, text)
        elif some := [each for each in table.measurements if each in wanted]:
            measured(table, some)


if __name__ == "__main__":
    main()
