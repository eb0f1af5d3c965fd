"""Users' text in Markdown, shown as it was written."""

import re
from collections.abc import Sequence


def code(text: object) -> str:
    """Nothing inside a code span is markup, if its fence is longer than any run of backticks in it."""
    line = re.sub(r"\s*[\r\n]\s*", " ", str(text))
    fence = "`" * (1 + max(map(len, re.findall("`+", line)), default=0))
    return f"{fence} {line} {fence}" if "`" in line else f"{fence}{line}{fence}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A bar would end its cell even in a code span."""
    lines = ([cell.replace("|", "\\|") for cell in row] for row in (header, ["---"] * len(header), *rows))
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
