"""Formats that are not read. Each is named, so that nobody looks for a fault in a sound file."""

from __future__ import annotations

import io
import re
import zipfile

from testbed.errors import InputError

_CONVERT, _UNPACK = "export or convert it to CSV", "unpack it, and name the file inside"
_SAVE = "save it as .xlsx or CSV"

_BY_FIRST_BYTES = (
    (rb"\xd0\xcf\x11\xe0", "an old (.xls) or password-protected workbook", _SAVE),
    (rb"%PDF", "a PDF document", "ask for the readings as CSV"),
    (rb"\x1f\x8b", "a gzip archive", _UNPACK),
    (rb"BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd", "a compressed archive", _UNPACK),
    (rb"\x89HDF|CDF[\x01\x02\x05]", "an HDF5 or NetCDF file", _CONVERT),
    (rb"GRIB...[\x01\x02]", "a GRIB file", _CONVERT),
    (rb"MATLAB [57]", "a MATLAB file", _CONVERT),
    (rb"SQLite format", "an SQLite database", _CONVERT),
    (rb"ARROW1|FEA1", "an Arrow or Feather file", "save it as Parquet or CSV"),
    (rb"\x93NUMPY|\x80[\x02-\x05]", "a NumPy file or a pickle", _CONVERT),
    (rb"\x89PNG|\xff\xd8\xff", "a picture", "ask for the readings as CSV"),
)
_BY_FIRST_TEXT = (
    (r'\{\s*"|\[\s*[\[{"]|\[\s*[-0-9][-0-9.e]*\s*,', "JSON", _CONVERT),
    (r"(?is)(<\?xml[^>]*>\s*)?<(!doctype html|html|table|head|body|meta)\b", "a web page (HTML)", _SAVE),
    (r"<\?xml|<[A-Za-z][\w:.-]*(\s+xmlns|>\s*<)", "XML other than Green Button", _CONVERT),
    (r"UNA.{6}\s*UNB|UNB\+UNO", "an EDIFACT message, such as MSCONS", _CONVERT),
    (r"ISA\*00", "an X12 EDI message", _CONVERT),
    (r'(?i)"?100"?[,;\t]"?NEM13', "NEM13, with meter totals months apart", "ask for the intervals, as NEM12"),
    (r"[0-9]{5} .{20,30} -?[0-9]+ [NS] .*\n [0-9]{60}", "a TMY2 weather file", "use its TMY3 or EPW version"),
)


def refuse_bytes(data: bytes) -> None:
    for pattern, name, remedy in _BY_FIRST_BYTES:
        if re.match(pattern, data, re.DOTALL):
            raise _unread(name, remedy)


def refuse_text(text: str) -> None:
    for pattern, name, remedy in _BY_FIRST_TEXT:
        if re.match(pattern, text[:2000].lstrip()):
            raise _unread(name, remedy)


def refuse_other_zip(data: bytes) -> None:
    """An Excel workbook is one of many things that come as a zip file."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.namelist()
    if "xl/workbook.bin" in parts:
        raise _unread("a binary (.xlsb) workbook", _SAVE)
    if "content.xml" in parts:
        raise _unread("an OpenDocument (.ods) file", _SAVE)
    if not any(part.startswith("xl/") for part in parts):
        raise _unread("a zip archive", _UNPACK)


def _unread(name: str, remedy: str) -> InputError:
    return InputError(f"is {name}, a format that is not read; {remedy}")
