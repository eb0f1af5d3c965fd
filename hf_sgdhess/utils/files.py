"""Output folders, and the versioned JSON files in them."""

import json
from pathlib import Path
from typing import Any

from hf_sgdhess.errors import UsageError, refuse_newer_format


def write_json(path: Path, content: Any) -> None:
    """Write atomically, so that a reader sees the whole file or none of it."""
    draft = path.with_name(f".{path.name}.partial")
    draft.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
    draft.replace(path)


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
