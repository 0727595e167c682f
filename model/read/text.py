"""From a path to bytes, and from bytes to text with plain line ends."""

import bz2
import codecs
import gzip
import lzma
import re
import warnings
import zlib
from pathlib import Path

from remlbench.model.errors import InputError, InputWarning, suggest

MAX_FILE_BYTES = 2**30

_COMPRESSED = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open}
_COMPRESSED |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}
# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES, packed: bool = True) -> bytes:
    """The content of a file, unpacked if it is compressed, whatever its name.

    A file of raw numbers cannot be `packed`, though it may happen to begin as if it were.
    """
    try:
        with path.open("rb") as file:
            start = file.peek(10) if packed else b""
            unpack = next((f for magic, f in _COMPRESSED.items() if start.startswith(magic)), None)
            stream = unpack(file) if unpack else file  # type: ignore[operator]
            parts, size = [], 0 if unpack or path.stat().st_size <= limit else limit + 1
            while size <= limit and (part := stream.read(2**20)):
                parts.append(part)
                size += len(part)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.{_nearest_file(path)}") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder; name a file in it.") from None
    except (EOFError, gzip.BadGzipFile, lzma.LZMAError, zlib.error):
        raise InputError(f"{path}: the compressed file is damaged; copy it again.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {reason}.") from None
    if size > limit:
        raise InputError(
            f"{path} holds more than {limit // 2**20:,} MiB, the limit for such a file. "
            "Leave out what the analysis does not use."
        )
    return b"".join(parts)


def _nearest_file(path: Path) -> str:
    try:
        hint = suggest(path.name, sorted(p.name for p in path.parent.iterdir()))
    except OSError:
        return ""
    return f" {hint}" if hint.startswith("Did") else ""


def decode(raw: bytes, source: str, encoding: str | None = None) -> str:
    """Text by its byte-order mark, else as UTF-16, UTF-8, `encoding` or Windows-1252."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    known = marked or _unmarked_utf16(raw[:4096])
    for name in [known] if known else ["utf-8", encoding or "cp1252"]:
        try:
            text = _western(raw, source) if name == "cp1252" and not encoding else raw.decode(name)
            break
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
    else:
        raise InputError(f"{source}, line {line}: this is not {name} text. Save the file as UTF-8.")
    # DOS programs close a file with Ctrl-Z, and joined files keep their marks.
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source} is not a text file (line {line} has a NUL). Save it as UTF-8.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _western(raw: bytes, source: str) -> str:
    """Windows-1252 only for what is not UTF-8: a file edited in two programs may hold both."""
    text = raw.decode("utf-8", "surrogateescape")
    for stray in set(re.findall("[\udc80-\udcff]", text)):
        byte = bytes([ord(stray) - 0xDC00])
        if byte in b"\x81\x8d\x8f\x90\x9d":
            raise UnicodeDecodeError("cp1252", raw, raw.index(byte), len(raw), "undefined")
        text = text.replace(stray, byte.decode("cp1252"))
    # No Western word has four accents in a row.
    if (odd := re.search(r"[^\0-\x7f]{4,20}", text)) and b"\0" not in raw:
        warnings.warn(
            f"{source} is not UTF-8, and read as Windows-1252 it holds {odd[0]!r}. If that is "
            "garbled, save it as UTF-8 or, for a table, set 'encoding' in [data].",
            InputWarning,
            stacklevel=2,
        )
    return text


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and separators in UTF-16 have a zero in every second byte."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
