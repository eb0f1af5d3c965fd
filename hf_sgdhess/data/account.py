"""The account of a command's input: everything in it is used, or is counted and named as left out.

Readers report what they use and what they drop. Each file of a folder that no reader reported is left out at the end,
so none can be passed over. What could change the result is not left out here: its reader refuses it with `undecided`.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from hf_sgdhess.data.layout import is_system_file, walk
from hf_sgdhess.errors import UsageError, listed

FORMAT_VERSION = 1
IGNORED = "named by --ignore_files"


@dataclass
class Tally:
    """What a reader noticed in one split's files. It is cached with their rows."""

    dropped: Counter[str] = field(default_factory=Counter)  # lines or records, by the reason
    columns: list[str] = field(default_factory=list)  # of the source and the target
    unused_columns: list[str] = field(default_factory=list)
    splits: list[str] = field(default_factory=list)  # each row's cell in a column of splits, if there is one


@dataclass(frozen=True)
class LeftOut:
    count: int | None  # None in a stream, whose rows are dropped as they come
    what: str  # in the singular, such as "train pair"
    reason: str
    names: list[str]

    def __str__(self) -> str:
        amount = f"every {self.what}" if self.count is None else f"{self.count:,} {self.what}{'s' * (self.count != 1)}"
        return f"{amount} {self.reason}" + (f": {listed(self.names, most=3)}" if self.names else "")


class Account:
    """What was understood of the input, and what was left out of it.

    Args:
        ignored: Patterns of the files in a folder that must not be read.
    """

    def __init__(self, ignored: Sequence[str] | None = None) -> None:
        self.understood: dict[str, str] = {}  # by subject, such as "train" or "classes"
        self.left_out: list[LeftOut] = []
        self._ignored = ignored or ()
        self._folders: dict[Path, list[Path]] = {}
        self._remarks: dict[str, list[str]] = {}
        self._used: set[Path] = set()
        self._reasons: dict[Path, str] = {}

    def files_in(self, folder: Path) -> list[Path]:
        """Take a folder as input, and return the files under it that may be read."""
        if folder not in self._folders:
            self._folders[folder] = list(walk(folder))
        return [path for path in self._folders[folder] if not is_system_file(path) and not self.ignores(path)]

    def ignores(self, path: Path) -> bool:
        return any(map(path.match, self._ignored))

    def use(self, paths: Iterable[Path]) -> None:
        self._used.update(paths)

    def unless_used(self, paths: Iterable[Path], reason: str) -> None:
        """Give the reason why these files are left out, in case nothing uses them."""
        self._reasons.update(dict.fromkeys(paths, reason))

    def leave_out(self, count: int | None, what: str, reason: str, names: Iterable[object] = ()) -> None:
        entry = LeftOut(count, what, reason, list(map(str, names)))
        if count != 0 and entry not in self.left_out:
            self.left_out.append(entry)

    def remark(self, split: str, text: str) -> None:
        """Say how a split was read."""
        self._remarks.setdefault(split, []).append(text)

    def add(self, tally: Tally, split: str) -> None:
        if tally.columns:
            self.remark(split, f"columns: {' -> '.join(tally.columns)}")
        self.leave_out(len(tally.unused_columns), f"{split} column", "beside the sentences", tally.unused_columns)
        for reason, count in tally.dropped.items():
            self.leave_out(count, f"{split} record", reason)

    def close(self) -> None:
        """Add the remarks to their splits, and leave out each file that nothing has used."""
        for split, remarks in self._remarks.items():
            self.understood[split] = "\n".join(filter(None, [self.understood.get(split), *remarks]))
        unused: dict[str, list[str]] = {}
        for folder, paths in self._folders.items():
            for path in paths:
                if path not in self._used:
                    unused.setdefault(self._reason_for(path), []).append(path.relative_to(folder).as_posix())
        for reason, names in unused.items():
            self.leave_out(len(names), "file", reason, names)
        self._remarks.clear()
        self._folders.clear()
        self._used.clear()
        self._reasons.clear()

    def lines(self) -> dict[str, str]:
        """The account for the terminal, by subject."""
        return self.understood | {"left out": "\n".join(map(str, self.left_out)) or "nothing"}

    def as_json(self) -> dict[str, Any]:
        """The account to store, with every name."""
        left_out = list(map(asdict, self.left_out))
        return {"format_version": FORMAT_VERSION, "understood": self.understood, "left_out": left_out}

    def _reason_for(self, path: Path) -> str:
        if is_system_file(path):
            return "hidden, or of the operating system"
        return IGNORED if self.ignores(path) else self._reasons.get(path, "not part of any split")


def of_unused_split(split: str) -> str:
    return f"of the {split} split, not needed here"


def undecided(path: Path, doubt: str, fix: str) -> UsageError:
    """The refusal of a file that could change the result, and cannot be read without a guess."""
    return UsageError(f"{path} {doubt}. {fix}, or leave it out with --ignore_files {path.name}.")
