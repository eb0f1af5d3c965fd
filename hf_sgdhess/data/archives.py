"""Unpacks zip and tar archives into the cache, within limits."""

import lzma
import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from hf_sgdhess.data.cache import DISK_IS_FULL, Cache, file_key
from hf_sgdhess.data.layout import entries, is_system_file
from hf_sgdhess.errors import UsageError

MAX_RATIO = 200  # of unpacked to packed bytes
ALWAYS_ALLOWED_BYTES = 256 << 20
MAX_NESTING = 2
MAX_FOLDER_DEPTH = 32
_BYTES_PER_FILE = 4096  # so that the limit on bytes is one on files too
_SUFFIX = re.compile(r"\.(zip|tgz|tbz2?|txz|tar(\.(gz|bz2|xz))?)$", re.IGNORECASE)
_UTF8_NAMES = 0x800


class _Member(NamedTuple):
    name: str
    open: Callable[[], IO[bytes] | None] | None  # None for a link or a device


def is_archive(path: Path) -> bool:
    return bool(_SUFFIX.search(path.name)) and path.is_file()


def unpacked(files: list[Path], cache: Cache) -> Path:
    """A folder with these files, the archives among them unpacked. It is made once."""

    def fill(folder: Path) -> None:
        budget = _Budget(max(ALWAYS_ALLOWED_BYTES, MAX_RATIO * sum(path.stat().st_size for path in files)))
        for path in files:
            if is_archive(path):
                _unpack(path, str(path), folder, budget, nesting=1)
            else:
                shutil.copyfile(path, folder / path.name)

    name = _SUFFIX.sub("", files[0].name) if len(files) == 1 else files[0].parent.name
    return cache.tree(["unpacked", [(path.name, file_key(path)) for path in files]], name or "data", fill)


class _Budget:
    def __init__(self, limit: int) -> None:
        self._limit, self._spent = limit, 0

    def spend(self, size: int, where: str) -> None:
        self._spent += max(size, _BYTES_PER_FILE)
        if self._spent > self._limit:
            raise UsageError(
                f"{where} unpacks to more than {self._limit:,} bytes: the limit is {MAX_RATIO} times its size, or "
                f"{ALWAYS_ALLOWED_BYTES >> 20} MiB. If you trust it, unpack it yourself and give the folder."
            )


def _unpack(archive: Path, where: str, parent: Path, budget: _Budget, nesting: int) -> None:
    """Unpack into a folder of the archive's name, unless it holds a single file, or a folder of that name."""
    if nesting > MAX_NESTING:
        raise UsageError(f"{where} is nested beyond the limit of {MAX_NESTING} archives. Unpack it yourself.")
    folder, inner = parent / f".{archive.name}.partial", []
    folder.mkdir()
    try:
        for member in _members(archive, where, budget):
            if (path := _place(member, folder, where)) is not None:
                path.parent.mkdir(parents=True, exist_ok=True)
                with member.open() as source, path.open("wb") as copy:  # type: ignore[misc,union-attr]
                    shutil.copyfileobj(source, copy)
                inner += [path] * is_archive(path)
    except (zipfile.BadZipFile, tarfile.TarError, EOFError, zlib.error, lzma.LZMAError, RuntimeError, OSError) as error:
        if getattr(error, "errno", None) in DISK_IS_FULL:
            raise
        raise UsageError(f"{where} cannot be unpacked ({error}). Download it again, or unpack it yourself.") from None
    for path in dict.fromkeys(inner):
        _unpack(path, f"{where}/{path.relative_to(folder)}", path.parent, budget, nesting + 1)
        path.unlink()
    stem, top = _SUFFIX.sub("", archive.name), entries(folder)
    is_its_own_folder = len(top) == 1 and (top[0].is_file() or top[0].name == stem)
    source, target = (top[0], parent / top[0].name) if is_its_own_folder else (folder, parent / stem)
    if target.exists():
        raise UsageError(f"{where} and what lies beside it both give {target.name}. Keep one of them.")
    source.rename(target)
    shutil.rmtree(folder, ignore_errors=True)


def _members(archive: Path, where: str, budget: _Budget) -> Iterator[_Member]:
    """Yield the archive's members. Neither library reads more of one than its declared size."""
    if archive.suffix.lower() == ".zip":
        with zipfile.ZipFile(archive) as zipped:
            for entry in zipped.infolist():  # all first, so that a refusal is quick
                budget.spend(entry.file_size, where)
            files = (entry for entry in zipped.infolist() if not entry.is_dir())
            yield from (_Member(_zip_name(entry), partial(zipped.open, entry)) for entry in files)
        return
    with tarfile.open(archive, "r|*") as tarred:
        for item in tarred:
            budget.spend(item.size, where)
            if not item.isdir():
                yield _Member(item.name, partial(tarred.extractfile, item) if item.isfile() else None)


def _zip_name(entry: zipfile.ZipInfo) -> str:
    """Return a member's name. Many tools write UTF-8 without setting the flag for it."""
    with suppress(UnicodeError):
        return entry.filename if entry.flag_bits & _UTF8_NAMES else entry.filename.encode("cp437").decode()
    return entry.filename


def _place(member: _Member, folder: Path, where: str) -> Path | None:
    """Return where a member goes, or None for a system file such as .DS_Store."""
    parts = PurePosixPath(member.name.replace("\\", "/")).parts
    if not parts or ".." in parts or parts[0].startswith("/") or re.match("[A-Za-z]:", parts[0]):
        raise UsageError(f"{where} has the member {member.name!r}, which lies outside its folder. It is not unpacked.")
    if len(parts) > MAX_FOLDER_DEPTH:
        raise UsageError(f"{where} has folders nested beyond the limit of {MAX_FOLDER_DEPTH}. Unpack it yourself.")
    if any(map(is_system_file, parts)):
        return None
    if member.open is None:
        raise UsageError(f"{where}: {member.name} is a link or a device. If you trust the archive, unpack it yourself.")
    return folder.joinpath(*parts)
