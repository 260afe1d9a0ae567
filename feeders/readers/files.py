"""Bytes and text from a network file: its size limit, its encoding, and the refusal of pickles."""

from __future__ import annotations

import codecs
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from feeders.errors import FeederError

MAX_FILE_MB = 200
MAX_UNPACKED_MB = 1000
PICKLE_REFUSAL = "a pickle can run code when it is opened, so it is not read; save the network with pandapower.to_json"
WESTERN = "Windows-1252"
WORKBOOK = "an Excel workbook; save it again as .xlsx"
_PICKLE_START = re.compile(rb"\x80[\x02-\x05]|c(copy_reg|copyreg|__builtin__|builtins|pandapower[\w.]*)\n|\(dp\d+\n")


@contextmanager
def reading_as(kind_and_remedy: str) -> Iterator[None]:
    """Turn whatever another library's parser raises on a damaged file into a `FeederError`."""
    try:
        yield
    except FeederError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise FeederError(f"cannot be read as {kind_and_remedy} ({type(error).__name__}: {cause})") from error


def read_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise FeederError(f"{path.name} is not a file; check its name")
    if path.stat().st_size > MAX_FILE_MB * 1e6:
        raise FeederError(f"the file is over the limit of {MAX_FILE_MB} MB; save it without results and profiles")
    data = path.read_bytes()
    if not data:
        raise FeederError(f"{path.name} is empty; export it again")
    if _PICKLE_START.match(data):
        raise FeederError(PICKLE_REFUSAL)
    return data


def read_text(path: Path) -> str:
    return decode(read_bytes(path))[0]


def decode(data: bytes) -> tuple[str, str]:
    """The text, with plain line ends, and its encoding. What is neither UTF-8, -16 nor -32 is taken as `WESTERN`."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        try:
            data.decode(encoding := "utf-8")
        except UnicodeDecodeError:
            encoding = WESTERN
    text = data.decode(encoding, "replace")
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a\0")), encoding


def open_workbook(path: Path) -> io.BytesIO:
    data = io.BytesIO(read_bytes(path))
    with reading_as(WORKBOOK), zipfile.ZipFile(data) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_MB * 1e6:
            raise FeederError(f"it unpacks to over the limit of {MAX_UNPACKED_MB} MB; keep only the network's sheets")
    return data


def sheet_names(path: Path) -> list[str]:
    from openpyxl import load_workbook

    with reading_as(WORKBOOK):
        return list(load_workbook(open_workbook(path), read_only=True).sheetnames)
