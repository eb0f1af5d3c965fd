"""Recipes, in YAML 1.2, where `1e-3` is a number and `no` is Norwegian."""

import json
import re
from collections.abc import Iterator
from itertools import accumulate, chain
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, MappingNode, Node, ScalarNode, YAMLError

from hf_sgdhess.data.files import read_lines
from hf_sgdhess.errors import UsageError, abridged

MAX_RECIPE_CHARS = 1_000_000
# YAML takes the no-break spaces of text from a web page for letters, and JSON's escaped emoji for two characters.
_PASTED_SPACE = re.compile(r"^[ \xa0]*(?:-[ \xa0]+)?(?:[\w.-]+:[ \xa0]+)?")
_ESCAPED_PAIR = re.compile(r"\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}")


def read_yaml(path: str | Path) -> dict[str, Any]:
    """The settings in a YAML or JSON file. An empty file has none."""
    path, yaml, fix = Path(path).expanduser(), YAML(typ="safe", pure=True), "Save it as UTF-8."
    _require_short(path, (len(line) + 1 for line in read_lines(path, fix=fix)))
    lines = (_PASTED_SPACE.sub(lambda space: space[0].replace("\xa0", " "), line) for line in read_lines(path, fix=fix))
    text = _ESCAPED_PAIR.sub(lambda pair: json.loads(f'"{pair[0]}"'), "\n".join(line.rstrip() for line in lines))
    plain_dates = {"tag:yaml.org,2002:timestamp": lambda _, node: node.value}  # a date may name a folder
    yaml.constructor.yaml_constructors = yaml.constructor.yaml_constructors | plain_dates
    try:
        if (root := yaml.compose(text)) is None:
            return {}
        if not isinstance(root, MappingNode):
            line = root.start_mark.line + 1
            raise UsageError(f"{path}, line {line}: expected settings written as `name: value`, with that space.")
        _require_short(path, _sizes(root))
        return {str(key): value for key, value in yaml.constructor.construct_document(root).items()}
    except UsageError:
        raise
    except (YAMLError, ValueError, KeyError, TypeError, RecursionError) as error:
        at = getattr(getattr(error, "problem_mark", None), "index", getattr(error, "position", None))
        place = path if at is None else f"{path}, line {len(text[: at + 1].splitlines())}"
        cause = abridged(getattr(error, "problem", error))
        raise UsageError(f"{place}: {cause}. Indent with spaces, and put odd values in single quotes.") from None


def _sizes(node: Node) -> Iterator[int]:
    """The size of each value, as often as aliases repeat it."""
    waiting = [node]
    while waiting:
        node = waiting.pop()
        yield 1 + len(node.value)
        if not isinstance(node, ScalarNode):
            waiting += chain.from_iterable(node.value) if isinstance(node, MappingNode) else node.value


def _require_short(path: Path, sizes: Iterator[int]) -> None:
    if any(total > MAX_RECIPE_CHARS for total in accumulate(sizes)):
        raise UsageError(f"{path} is over the limit of {MAX_RECIPE_CHARS:,} characters, with its aliases written out.")
