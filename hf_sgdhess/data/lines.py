"""The one place where bytes become lines: compression, encodings, line ends and the length limit."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hf_sgdhess.errors import UsageError

MAX_LINE_CHARS = 100_000
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
ENCODING_FIX = "Save it as UTF-8, or name its code page, as in --encoding cp1252."

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open}
# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# No valid text holds a lone surrogate, so it can mark a bad byte until the line number is known.
_BAD_BYTE = "\udcff"
codecs.register_error("hf_sgdhess.mark", lambda error: (_BAD_BYTE, error.end))


def plain_name(path: Path) -> str:
    """The file's name in lower case, without a compression suffix."""
    return (path.stem if path.suffix.lower() in COMPRESSED_SUFFIXES else path.name).lower()


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader]:
    """Open a file, decompressing by its content rather than its name."""
    try:
        with path.open("rb") as file:
            magic = file.read(10)
        if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise UsageError(f"{path} is a zip archive or an Office file. Unpack it, or export it as UTF-8 text.")
        opener = next((opener for start, opener in _OPENERS.items() if magic.startswith(start)), open)
        if magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
            opener = bz2.open
        with opener(path, "rb") as file:
            yield file
    except FileNotFoundError:
        raise UsageError(f"{path} does not exist. Check the path.") from None
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise UsageError(f"{path} is cut off or damaged ({error}). Copy or download it again.") from None
    except OSError as error:
        raise UsageError(f"{path} cannot be read: {error.strerror or error}.") from None


def declared_encoding(path: Path) -> str | None:
    """That of an XML file, unless it is Unicode."""
    with open_bytes(path) as file:
        declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)", file.read(200))
    name = declared[1].decode() if declared else "utf-8"
    try:
        b"a".decode(name, "ignore")
    except LookupError:
        raise UsageError(f"{path}, line 1: the encoding {name} is unknown. Save the file as UTF-8.") from None
    return None if name.lower().startswith("utf") else name


def _is_utf8(file: io.BufferedReader) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while chunk := file.read(1 << 20):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _choose_encoding(file: io.BufferedReader, head: bytes, fallback: str | None) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    # UTF-16 without a mark: spaces and line ends have a zero byte, always on the same side.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(4 * min(even, odd), len(head) // 16, 1):
        return "utf-16-be" if even > odd else "utf-16-le"
    if fallback is None:
        return "utf-8"
    name = codecs.lookup(fallback).name
    if name.startswith("iso2022"):  # seven-bit, so it would pass for UTF-8
        return name
    if name.startswith(("utf-16", "utf-32")):
        return "utf-8" if 0 not in head else name if name.endswith("e") else f"{name}-le"
    # One --encoding covers all files, and must not garble those that are UTF-8 already.
    file.seek(0)
    return "utf-8" if _is_utf8(file) else name


def read_lines(
    path: Path, encoding: str | None = None, *, fix: str = ENCODING_FIX, max_chars: int = MAX_LINE_CHARS
) -> Iterator[str]:
    """Yield lines without their ends. Only LF ends a line, except in a file that has CR throughout and no LF."""
    with open_bytes(path) as file:
        head = file.read(4 * MAX_LINE_CHARS)
        chosen = _choose_encoding(file, head, encoding)
        start = head.decode(chosen, "replace")
        newline = "\r" if "\r" in start and "\n" not in start else "\n"
        file.seek(0)
        text = io.TextIOWrapper(file, chosen, "hf_sgdhess.mark", newline)
        for number, raw in enumerate(iter(lambda: text.readline(max_chars + 4), ""), 1):
            # Joined files have a byte-order mark at each seam; DOS tools end a file with Ctrl-Z.
            if raw == "\x1a":
                return
            line = raw.rstrip("\r\n").lstrip("\ufeff")
            if len(line) > max_chars or (len(raw) == max_chars + 4 and not raw.endswith(newline)):
                raise UsageError(
                    f"{path}, line {number}: longer than the limit of {max_chars:,} characters. "
                    "Put one sentence or record on each line."
                )
            if "\0" in line:
                raise UsageError(f"{path}, line {number}: has a NUL character, so it is not text. Save it as UTF-8.")
            if _BAD_BYTE in line:
                at = line.index(_BAD_BYTE)
                near = line[max(0, at - 20) : at + 20].replace(_BAD_BYTE, "?")
                raise UsageError(f"{path}, line {number}: the encoding is not {chosen.upper()}, near {near!r}. {fix}")
            if raw != "\ufeff":
                yield line
