"""The folder of one run or comparison. Everything that a command writes or deletes there goes through this module.

A record in the folder lists the files that the run wrote, each with a digest. No other file is ever replaced or
deleted, and neither is one that has changed since. A checkpoint's files are large, so they are listed by name alone.
The record also holds whatever the run needs to go on after a stop.
"""

import hashlib
import json
import shutil
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import torch.distributed as dist
from filelock import Timeout

from hf_sgdhess import migrations
from hf_sgdhess.errors import UsageError, listed, refuse_newer_format
from hf_sgdhess.utils.files import matching, write_json
from hf_sgdhess.utils.locks import locked
from hf_sgdhess.utils.writing import writing

FORMAT_VERSION = 2
Record = dict[str, Any]
Result = TypeVar("Result")

_LOCK, _DRAFTS, _SCRATCH = ".hf_sgdhess.lock", ".hf_sgdhess.drafts", ".hf_sgdhess.scratch"
# A folder loads as a model only with one of these. So they are the first files to go, and the last to come.
_MARKS_OF_A_MODEL = ("config.json", "adapter_config.json")


class RunFolder:
    """A context manager that holds the folder's lock. With several ranks, all of them must call its methods.

    Args:
        path: The folder. It is created if need be.
        record_name: The record's file name.
        adopt: Given the folder and a record of format 1, or None, returns today's record for an earlier release's
            files. Those releases did not list what they wrote.
        is_first_here: Whether this rank writes too, in case its machine has a folder of its own.
    """

    def __init__(
        self,
        path: str | Path,
        record_name: str,
        adopt: Callable[[Path, Record | None], Record],
        is_first_here: bool = False,
    ) -> None:
        self.path, self._record_file = Path(path), Path(path, record_name)
        self.record: Record = {"files": {}}  # a checkpoint is listed as one file, without a digest
        self._found_there: list[str] = []  # the user's files in the sub-folder that was claimed last
        self._adopt, self._is_first_here = adopt, is_first_here
        self._writes, self._cleanup = _rank() == 0, ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as self._cleanup:
            self.together(self._open)
            if dist.is_available() and dist.is_initialized():
                mark = self.together(self._mark)
                if self._is_first_here and not self._writes and not (self.path / mark).exists():
                    with suppress(UsageError):  # the first rank has the lock, so the machines do share this folder
                        self._open()
                        self._writes = True
            self.together(self._finish_publishing)
            self._cleanup = self._cleanup.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._cleanup.close()

    def together(self, action: Callable[[], Result]) -> Result:
        """Run the action on the ranks that write. Every rank gets the first one's result, or the error of any."""
        outcomes: list[Any] = [None]
        try:
            with self.writing():
                outcomes = [action() if self._writes else None]
        except UsageError as error:
            outcomes = [error]
        if dist.is_available() and dist.is_initialized():
            own, outcomes = outcomes[0], [None] * dist.get_world_size()
            dist.all_gather_object(outcomes, own)
        for outcome in outcomes:
            if isinstance(outcome, UsageError):
                raise outcome
        return outcomes[0]

    def writing(self) -> AbstractContextManager[None]:
        """Report a failed write in the block as one message."""
        return writing(self.path, "then repeat the command")

    def update(self, **entries: Any) -> None:
        self.together(lambda: self._update(**entries))

    def require_own(self, names: Iterable[str]) -> None:
        """Refuse if something that is not the run's has one of these names. They may be glob patterns."""
        self.together(lambda: self._require_own(matching(self.path, names)))

    def require_unread(self, names: Iterable[str], inputs: Iterable[Path]) -> None:
        """Refuse if replacing these would touch one of the run's inputs."""

        def check() -> None:
            places = [
                (self.path / name).resolve() for name in matching(self.path, names) if name in self.record["files"]
            ]
            for path in inputs:
                if path.exists() and any(map(path.resolve().is_relative_to, places)):
                    raise UsageError(f"The run reads {path}, and would replace it. Choose another --output_dir.")

        self.together(check)

    def remove(self, names: Iterable[str], **entries: Any) -> None:
        """Delete those of the files and checkpoints that are the run's, after updating the record with `entries`."""

        def remove() -> None:
            self._update(**entries)
            self._remove(matching(self.path, names))
            self._update()

        self.together(remove)

    def claim(self, name: str, *, is_again: bool = False) -> None:
        """Make way for a sub-folder that a library is about to write, such as a checkpoint, or to write once more."""

        def claim() -> None:
            self._found_there = self._foreign_in(name) if is_again else []
            if not is_again:
                self._require_own([name])
                self._remove([name])
                self._update(files=self.record["files"] | {name: None}, contents=self._contents() | {name: None})

        self.together(claim)

    def record_contents(self, name: str) -> None:
        """List what has been written into the sub-folder since its claim. No other file there will be deleted."""

        def record() -> None:
            own = [file for file in _files_under(self.path / name) if file not in self._found_there]
            self._update(contents=self._contents() | {name: own})

        self.together(lambda: None)  # another rank may still be writing
        self.together(record)

    @contextmanager
    def publishing(self, replaced: Iterable[str] = (), **entries: Any) -> Iterator[Path]:
        """Yield a folder for new files. They then take the place of `replaced`, and the record gains `entries`.

        If the block fails, nothing has changed. If the process is killed afterwards, the next one finishes the move.
        """
        drafts = self.path / _DRAFTS
        self.together(drafts.mkdir)
        with self.writing():
            yield drafts
        self.together(lambda: None)  # another rank may still be writing
        self.together(lambda: self._update(**entries, replaced=matching(self.path, replaced)))
        self.together(self._finish_publishing)

    def scratch(self) -> Path:
        """A sub-folder for temporary files, which lasts as long as the lock."""
        (folder := self.path / _SCRATCH).mkdir(exist_ok=True)
        return folder

    def files(self) -> list[str]:
        """The names of the files that the run wrote, without its checkpoints."""
        return self.together(lambda: [name for name, digest in self.record["files"].items() if digest])

    def _open(self) -> None:
        if self.path.is_file():
            raise UsageError(f"output_dir {self.path} is a file. Name a folder.")
        is_new = not self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        lock = ExitStack()
        try:
            if not lock.enter_context(locked(self.path / _LOCK, timeout=0)):
                warnings.warn(f"{self.path} cannot be locked, so start no other run there.", stacklevel=2)
        except Timeout:
            raise UsageError(
                f"Another run is using {self.path}. Wait for it, or choose another --output_dir."
            ) from None
        self._cleanup.callback(self._close, lock, is_new)
        stored = self._stored_record()
        if stored is not None and stored["format_version"] == FORMAT_VERSION:
            self.record = stored
        elif adopted := self._adopt(self.path, stored):
            self.record = adopted | {"files": {name: _digest(self.path / name) for name in adopted["files"]}}
        folders = [name for name, digest in self.record["files"].items() if digest is None]
        if unlisted := [name for name in folders if name not in self._contents()]:
            listing = {name: migrations.checkpoint_files(_files_under(self.path / name)) for name in unlisted}
            self.record["contents"] = self._contents() | listing

    def _mark(self) -> str:
        """Leave a file by which another machine can tell whether it sees this folder."""
        name = uuid.uuid4().hex
        (self.scratch() / name).touch()
        return f"{_SCRATCH}/{name}"

    def _close(self, lock: ExitStack, was_new: bool) -> None:
        for name in (_SCRATCH,) if "replaced" in self.record else (_SCRATCH, _DRAFTS):
            shutil.rmtree(self.path / name, ignore_errors=True)
        lock.close()
        if not self._record_file.exists():  # a mistake in the command leaves nothing behind
            with suppress(OSError):
                (self.path / _LOCK).unlink(missing_ok=True)
                if was_new:
                    self.path.rmdir()

    def _stored_record(self) -> Record | None:
        if not self._record_file.exists():
            return None
        try:
            version = int((stored := json.loads(self._record_file.read_bytes()))["format_version"])
        except (ValueError, TypeError, KeyError):
            raise self._in_the_way([self._record_file.name]) from None
        refuse_newer_format(self._record_file, version, FORMAT_VERSION)
        return dict(stored)

    def _update(self, **entries: Any) -> None:
        write_json(self._record_file, record := self.record | entries | {"format_version": FORMAT_VERSION})
        self.record = record

    def _is_own(self, name: str) -> bool:
        return name in self.record["files"] and self.record["files"][name] == _digest(self.path / name)

    def _require_own(self, names: Iterable[str]) -> None:
        present = [name for name in names if (self.path / name).exists()]
        foreign = [name for name in present if not self._is_own(name)]
        foreign += [f"{name}/{file}" for name in present for file in self._foreign_in(name)]
        if foreign:
            raise self._in_the_way(foreign)

    def _contents(self) -> dict[str, list[str] | None]:
        """The run's files in each of its sub-folders. None while one is being written, when all count as the run's."""
        return dict(self.record.get("contents", {}))

    def _foreign_in(self, name: str) -> list[str]:
        own = self._contents().get(name)
        return [] if own is None else sorted(set(_files_under(self.path / name)) - set(own))

    def _in_the_way(self, names: list[str]) -> UsageError:
        return UsageError(
            f"{self.path} holds {listed(names, 5)}, which no run here wrote in that form, and which would be replaced. "
            "Move that away, or choose another --output_dir."
        )

    def _remove(self, names: Iterable[str]) -> None:
        for name in sorted(filter(self._is_own, set(names)), key=lambda name: name not in _MARKS_OF_A_MODEL):
            path = self.path / name
            if path.is_dir() and not path.is_symlink():
                _delete_all_but(path, self._foreign_in(name))
            else:
                path.unlink(missing_ok=True)
            del self.record["files"][name]
            self.record.get("contents", {}).pop(name, None)

    def _finish_publishing(self) -> None:
        drafts = self.path / _DRAFTS
        if "replaced" in self.record:
            new = [path.relative_to(drafts).as_posix() for path in drafts.rglob("*") if path.is_file()]
            self._require_own(new)
            self._remove([*self.record["replaced"], *new])
            self._update(replaced=[], files=self.record["files"] | {name: _digest(drafts / name) for name in new})
            for name in sorted(new, key=lambda name: name in _MARKS_OF_A_MODEL):
                (self.path / name).parent.mkdir(exist_ok=True)
                (drafts / name).replace(self.path / name)
            del self.record["replaced"]
            self._update()
        shutil.rmtree(drafts, ignore_errors=True)


def _files_under(folder: Path) -> list[str]:
    """The names of the files and links in a folder. What a link leads to is not the run's, so it is not followed."""
    paths = [] if folder.is_symlink() else folder.rglob("*")
    return sorted(path.relative_to(folder).as_posix() for path in paths if path.is_symlink() or not path.is_dir())


def _delete_all_but(folder: Path, kept: list[str]) -> None:
    for name in set(_files_under(folder)) - set(kept):
        (folder / name).unlink()
    for inner in (*sorted(folder.rglob("*"), reverse=True), folder):
        if inner.is_dir() and not inner.is_symlink() and not any(inner.iterdir()):
            inner.rmdir()


def _digest(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _rank() -> int:
    return dist.get_rank() if dist.is_available() and dist.is_initialized() else 0
