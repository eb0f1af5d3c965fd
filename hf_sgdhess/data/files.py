"""Opens a user's file as bytes or as lines of text, within limits."""

import codecs
import io
import json
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import IO

import fsspec

from hf_sgdhess.errors import UsageError

MAX_LINE_CHARS = 100_000
MAX_DOCUMENT_CHARS = 50_000_000  # a minified JSON or XML file is one line
MAX_RATIO = 200  # of unpacked to packed bytes
ALWAYS_ALLOWED_BYTES = 256 << 20
_ENCODING_FIX = "Save it as UTF-8, or name its code page, as in --encoding cp1252."
_NOT_TEXT = re.compile("[\0\udc80-\udcff]")  # the surrogates stand for bytes that could not be decoded


def plain_name(path: Path) -> str:
    """The file's name in lower case, without a compression suffix."""
    return re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())


def unpacking_limit(packed_bytes: int) -> int:
    return max(ALWAYS_ALLOWED_BYTES, MAX_RATIO * packed_bytes)


def too_large(path: object) -> UsageError:
    limit = f"the limit of {MAX_RATIO} times its size, or {ALWAYS_ALLOWED_BYTES >> 20} MiB"
    return UsageError(f"{path} unpacks to more than {limit}. If you trust it, unpack it yourself.")


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, and decompress it if its suffix says so."""
    try:
        if plain_name(path) != path.name.lower():
            _require_modest_size(path, path.stat().st_size)
        with _opened(path) as file:
            yield file
    except FileNotFoundError:
        raise UsageError(f"{path} does not exist. Check the path.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise UsageError(f"{path} cannot be read ({error}). Check its suffix, or copy it again.") from None


def _opened(path: Path) -> IO[bytes]:
    return fsspec.filesystem("file").open(str(path.absolute()), compression="infer")


@cache
def _require_modest_size(path: Path, packed_bytes: int) -> None:
    with _opened(path) as file:
        file.seek(unpacking_limit(packed_bytes))
        if file.read(1):
            raise too_large(path)


def read_lines(
    path: Path, code_page: str | None = None, *, fix: str = _ENCODING_FIX, max_chars: int = MAX_LINE_CHARS
) -> Iterator[str]:
    """Yield lines without their ends. Only LF ends a line, except in a file that has CR throughout and no LF."""
    with open_bytes(path) as file:
        encoding: str = json.detect_encoding(head := file.read(4 * MAX_LINE_CHARS))  # it suits any Unicode text
        if code_page and encoding == "utf-8" and not _is_utf8(path):  # one --encoding serves a mixed folder
            encoding = code_page
        start = head.decode(encoding, "replace")
        file.seek(0)
        newline = "\r" if "\r" in start and "\n" not in start else "\n"
        text = io.TextIOWrapper(file, encoding, "surrogateescape", newline)
        try:
            for number, raw in enumerate(iter(lambda: text.readline(max_chars + 4), ""), 1):
                line = raw.rstrip("\r\n").lstrip("\ufeff")  # joined files have a byte-order mark at each seam
                if len(line) > max_chars:
                    limit = f"the limit of {max_chars:,} characters"
                    raise UsageError(f"{path}, line {number}: over {limit}. Put one sentence or record on each line.")
                if "\0" in line:
                    raise UsageError(f"{path}, line {number}: has a NUL byte. Unpack it, or save it as UTF-8 text.")
                if _NOT_TEXT.search(line):
                    raise UsageError(f"{path}, line {number}: the encoding is not {encoding.upper()}. {fix}")
                if raw not in ("\ufeff", "\x1a"):  # DOS tools end a file with Ctrl-Z
                    yield line
        except UnicodeError as error:
            raise UsageError(f"{path} is cut off, or its encoding is not {encoding.upper()} ({error}). {fix}") from None


def _is_utf8(path: Path) -> bool:
    """Seven-bit code pages, such as ISO-2022-JP, would pass for UTF-8 but for their escape character."""
    with open_bytes(path) as file:
        blocks = codecs.iterdecode(iter(lambda: file.read(1 << 20), b""), "utf-8", "surrogateescape")
        return not any(_NOT_TEXT.search(block) or "\x1b$" in block for block in blocks)
