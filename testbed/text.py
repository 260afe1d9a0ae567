"""From a file's bytes to text, however it was saved."""

from __future__ import annotations

import codecs
from pathlib import Path

from testbed.errors import InputError

WESTERN = "Windows-1252"

_MARKS = (  # UTF-32's mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: str | Path, most_mb: int) -> bytes:
    """The file's content. One larger than `most_mb` is refused unread."""
    path = Path(path)
    try:
        if not path.is_file():
            raise InputError("is not a file; check the path", source=str(path))
        if path.stat().st_size > most_mb * 10**6:
            raise InputError(f"is larger than the limit of {most_mb} MB; keep only what is needed", source=str(path))
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", source=str(path)) from None


def decode(data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text, with plain line ends, and the name of its encoding.

    A byte-order mark decides, then `encoding`. Unmarked text that is neither UTF-16 nor UTF-8 is taken as
    `WESTERN`, which is a guess that the caller should pass on wherever it matters.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding) or _unmarked(data)
    try:
        text = data.decode(encoding, errors="replace" if encoding == WESTERN else "strict")
    except (ValueError, LookupError):
        raise InputError(f"is not valid {encoding} text; save it as UTF-8") from None
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("is not a text file; save it as UTF-8 text")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), encoding


def _unmarked(data: bytes) -> str:
    head = data[:4000]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return WESTERN
    return "utf-8"
