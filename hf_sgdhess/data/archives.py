"""Unpacks zip and tar archives into the cache, within limits."""

import re
import shutil
import tarfile
import zipfile
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from hf_sgdhess.data.files import too_large, unpacking_limit
from hf_sgdhess.data.layout import entries
from hf_sgdhess.data.storage import Cache, file_key
from hf_sgdhess.errors import UsageError, explained

MAX_NESTING = 2
MAX_FOLDER_DEPTH = 32
_BYTES_PER_FILE = 4096  # so that the limit on bytes is one on files too
_SUFFIX = re.compile(r"\.(zip|tgz|tbz2?|txz|tar(\.(gz|bz2|xz))?)$", re.IGNORECASE)


def is_archive(path: Path) -> bool:
    return bool(_SUFFIX.search(path.name)) and path.is_file()


def unpacked(files: list[Path], cache: Cache) -> Path:
    """A folder with these files, the archives among them unpacked. It is made once."""
    name = _SUFFIX.sub("", files[0].name) if len(files) == 1 else files[0].parent.name
    with cache.entry(["unpacked", list(map(file_key, files))]) as entry:
        if not (folder := entry / (name or "data")).exists():
            folder.mkdir()
            unpacker = _Unpacker(unpacking_limit(sum(path.stat().st_size for path in files)))
            for path in files:
                unpacker.unpack(path, folder) if is_archive(path) else shutil.copyfile(path, folder / path.name)
    return folder


class _Unpacker:
    def __init__(self, bytes_left: int) -> None:
        self._bytes_left = bytes_left

    def unpack(self, archive: Path, parent: Path, nesting: int = 1) -> None:
        """Unpack into a folder of the archive's name, unless it holds a single file, or a folder of that name."""
        if nesting > MAX_NESTING:
            raise UsageError(f"{archive.name} is beyond the limit of {MAX_NESTING} archives. Unpack it yourself.")
        (folder := parent / f".{archive.name}").mkdir()
        with explained(f"{archive} cannot be unpacked", "Download it again, or unpack it yourself."):
            self._extract(archive, folder)
        for inner in [path for path in folder.rglob("[!.]*") if is_archive(path)]:
            self.unpack(inner, inner.parent, nesting + 1)
            inner.unlink()
        stem, top = _SUFFIX.sub("", archive.name), entries(folder)
        is_its_own_folder = len(top) == 1 and (top[0].is_file() or top[0].name == stem)
        source, target = (top[0], parent / top[0].name) if is_its_own_folder else (folder, parent / stem)
        if target.exists():
            raise UsageError(f"{archive} and what lies beside it both give {target.name}. Keep one of them.")
        source.rename(target)

    def _extract(self, archive: Path, folder: Path) -> None:
        """Check the member list first. Neither library reads more of a member than its declared size."""
        if archive.suffix.lower() == ".zip":
            with zipfile.ZipFile(archive) as zipped:
                for entry in zipped.infolist():
                    entry.filename = entry.filename.replace("\\", "/")  # as PowerShell writes them
                    with suppress(UnicodeError):  # macOS writes UTF-8 without setting the flag for it
                        entry.filename = entry.filename.encode("cp437").decode()
                    self._check(archive, entry.filename, entry.file_size)
                zipped.extractall(folder, zipped.infolist())
            return
        with tarfile.open(archive) as tarred:
            for member in tarred:
                self._check(archive, member.name, member.size, is_plain=member.isfile() or member.isdir())
            tarred.extraction_filter = getattr(tarfile, "data_filter", None)  # new in Python 3.11.4
            tarred.extractall(folder)

    def _check(self, archive: Path, name: str, size: int, is_plain: bool = True) -> None:
        self._bytes_left -= max(size, _BYTES_PER_FILE)
        if self._bytes_left < 0:
            raise too_large(archive)
        path = PureWindowsPath(name)
        for is_refused, fault in (
            (path.anchor or ".." in path.parts, "lies outside its folder"),
            (len(path.parts) > MAX_FOLDER_DEPTH, f"is nested beyond the limit of {MAX_FOLDER_DEPTH} folders"),
            (not is_plain, "is a link or a device"),
        ):
            if is_refused:
                raise UsageError(f"{archive}: {name!r} {fault}. If you trust the archive, unpack it yourself.")
