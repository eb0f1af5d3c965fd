"""Recipes: YAML with the 1.2 rules for plain values, so that `1e-3` is a number and `no` is Norwegian."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from hf_sgdhess.data.lines import read_lines
from hf_sgdhess.errors import UsageError

MAX_RECIPE_CHARS = 1_000_000

# Text copied from a web page has no-break spaces, which YAML would take for letters.
_PASTED_SPACE = re.compile(r"^[ \xa0]*(?:-[ \xa0]+)?(?:[\w.-]+:[ \xa0]+)?")
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_PLAIN_VALUES = {
    "null": r"~|null|Null|NULL|",
    "bool": r"(?i:true|false)",
    "int": rf"[-+]?{_DIGITS}",
    "float": rf"[-+]?(?:(?:{_DIGITS}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|\.(?i:inf))|\.(?i:nan)",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: dict[Any, Any] = {}

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        # Checked here, before `<<` brings in keys that may be overridden.
        node = super().compose_mapping_node(anchor)
        lines: dict[str, int] = {}
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in lines:
                    problem = f"the key {key.value!r} is already set on line {lines[key.value]}; keep one of them"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                lines[key.value] = key.start_mark.line + 1
        return node


for _tag, _pattern in _PLAIN_VALUES.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(rf"(?:{_pattern})\Z"), None)
# PyYAML would read 010 as octal.
_Loader.add_constructor("tag:yaml.org,2002:int", lambda loader, node: int(node.value))


def _explain(path: Path, lines: list[str], error: yaml.MarkedYAMLError) -> UsageError:
    mark = error.problem_mark or error.context_mark
    number = min(mark.line, len(lines) - 1) if mark else 0
    cause = str(error.problem)
    if "'\\t'" in cause:
        cause = "YAML does not allow a tab here; use spaces"
    elif "escape" in cause:
        cause += "; put a path with backslashes in single quotes"
    elif error.context and error.context_mark:
        cause += f" ({error.context} on line {min(error.context_mark.line + 1, len(lines))})"
    return UsageError(f"{path}, line {number + 1}: {cause}. The line is {lines[number][:80]!r}.")


def _unique(items: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(items)) < len(items):
        raise ValueError("duplicate key")
    return dict(items)


def _parse(text: str) -> Any:
    if text.lstrip().startswith("{"):
        try:
            return json.loads(text, object_pairs_hook=_unique)
        except ValueError:
            # YAML names the line of the mistake. It takes JSON's tabs only as spaces.
            text = text.replace("\t", " ")
    return yaml.load(text, _Loader)


def read_yaml(path: str | Path) -> dict[str, Any]:
    """The settings in a YAML or JSON file. An empty file has none."""
    path = Path(path).expanduser()
    lines, size = [], 0
    for line in read_lines(path, fix="Save it as UTF-8."):
        lines.append(_PASTED_SPACE.sub(lambda match: match[0].replace("\xa0", " "), line) if line.strip() else "")
        size += len(line) + 1
        if size > MAX_RECIPE_CHARS:
            raise UsageError(f"{path} is over the limit of {MAX_RECIPE_CHARS:,} characters for a recipe.")
    # PyYAML trips over a tab at the end of a line, which no editor shows.
    text = "".join(line.rstrip(" \t") + "\n" for line in lines)
    try:
        settings = _parse(text)
    except yaml.MarkedYAMLError as error:
        raise _explain(path, lines, error) from None
    except yaml.reader.ReaderError as error:
        number = text.count("\n", 0, error.position) + 1
        raise UsageError(f"{path}, line {number}: remove the control character U+{error.character:04X}.") from None
    except (ValueError, KeyError, RecursionError) as error:
        raise UsageError(f"{path} has a value that cannot be read: {error}.") from None
    if settings is None:
        return {}
    if not isinstance(settings, dict):
        number = next(n for n, line in enumerate(lines, 1) if line.strip() and not line.lstrip().startswith("#"))
        raise UsageError(f"{path}, line {number}: expected settings written as `name: value`, with a space after `:`.")
    return {str(key): value for key, value in settings.items()}
