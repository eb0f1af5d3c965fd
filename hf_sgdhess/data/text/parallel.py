"""Two files with one sentence a line, such as train.de and train.en."""

from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path

from hf_sgdhess.data.lines import read_lines
from hf_sgdhess.errors import UsageError

# The target is None where the data has no references.
Pair = tuple[str, str | None]


def align(
    source: Path, target: Path, left: Iterator[str], right: Iterator[str], unit: str
) -> Iterator[tuple[str, str]]:
    """Zip two files' sentences. One may run on only with blank lines, which cannot shift a pair."""
    counts, unequal = [0, 0], False
    for first, second in zip_longest(left, right):
        counts[0] += first is not None
        counts[1] += second is not None
        if first is not None and second is not None:
            yield first.strip(), second.strip()
        elif (first or second or "").strip():
            unequal = True
    if unequal:
        raise UsageError(
            f"{source} has {counts[0]} {unit} but {target} has {counts[1]}. "
            "Parallel files need the same sentences in the same order: look for a missing, split or blank one."
        )


def read_parallel(source: Path, target: Path | None, encoding: str | None = None) -> Iterator[Pair]:
    if target is None:
        return ((line.strip(), None) for line in read_lines(source, encoding))
    return align(source, target, read_lines(source, encoding), read_lines(target, encoding), "lines")
