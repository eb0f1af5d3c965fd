"""Output folders, and the versioned JSON files in them."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hf_sgdhess.errors import UsageError, refuse_newer_format


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft to write, which then replaces the file. So a reader sees the whole file or none of it."""
    draft = path.with_name(f".{path.name}.partial")
    yield draft
    draft.replace(path)


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def matching(folder: Path, patterns: Iterable[str]) -> list[str]:
    """Return the names of the folder's files that match one of the patterns."""
    return sorted({path.relative_to(folder).as_posix() for pattern in patterns for path in folder.glob(pattern)})


def read_versioned(path: Path, version: int, fix: str = "Delete it, or choose another --output_dir.") -> dict[str, Any]:
    try:
        content = dict(json.loads(path.read_text(encoding="utf-8")))
    except (ValueError, TypeError) as error:
        raise UsageError(f"{path} is damaged ({error}). {fix}") from None
    refuse_newer_format(path, content.get("format_version", 0), version)
    return content


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"Cannot create {folder}: {error.strerror}. Choose another --output_dir.") from error
