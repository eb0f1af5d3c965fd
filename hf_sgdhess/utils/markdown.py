"""Markdown that shows users' text as it was written."""

import re
from collections.abc import Sequence


def code(text: object) -> str:
    """Return the text as a code span, with a fence longer than any run of backticks in it."""
    line = re.sub(r"\s*[\r\n]\s*", " ", str(text))
    fence = "`" * (1 + max(map(len, re.findall("`+", line)), default=0))
    return f"{fence} {line} {fence}" if "`" in line else f"{fence}{line}{fence}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a table. Vertical bars are escaped, since they end a cell even inside a code span."""
    lines = ([cell.replace("|", "\\|") for cell in row] for row in (header, ["---"] * len(header), *rows))
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
