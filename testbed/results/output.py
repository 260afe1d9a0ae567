"""Write a folder whole or not at all, and never over someone else's files.

A folder that this program wrote lists its files and their checksums in a manifest. Only such files,
unchanged, are ever replaced. A folder inside it has a manifest of its own.
"""

from __future__ import annotations

import hashlib
import itertools
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from testbed.errors import InputError

MANIFEST = "manifest.json"
_FOLDER = "folder"  # in place of a checksum
# What file managers leave, and the locks of Excel and LibreOffice.
_DESKTOP_LITTER = re.compile(r"\.DS_Store|Thumbs\.db|desktop\.ini|~\$.*|\.~lock\..*#")


class _InUseError(InputError):
    """Windows lets one program bar all others from a file that it has open."""


def check_writable(folder: Path) -> None:
    """Raise `InputError` unless `folder` is new, empty, or holds only files of an earlier run."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file; choose another output folder")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} is read-only; choose another output folder")
    if not folder.exists():
        return
    ours = _manifest(folder)
    for path in sorted(folder.iterdir()):
        if _DESKTOP_LITTER.fullmatch(path.name) or (ours and path.name == MANIFEST):
            continue
        if ours.get(path.name) == _FOLDER and path.is_dir() and not path.is_symlink():
            check_writable(path)
        elif path.name not in ours or not path.is_file() or _checksum(path) != ours[path.name]:
            why = "was changed after an earlier run" if path.name in ours else "was not written by testbed"
            raise InputError(f"{path} {why}, so nothing there is replaced; choose a new or empty output folder")


@contextmanager
def whole_folder(folder: Path) -> Iterator[Path]:
    """Yield an empty folder to fill. It becomes `folder` if the block finishes, and vanishes if not.

    If `folder` cannot be replaced by then, the finished one gets a name of its own, which the `InputError` gives.
    """
    with suppress(_InUseError):  # it may be closed in time
        check_writable(folder)
    folder = folder.resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    # A working folder or a mount point cannot be swapped: its files are moved in one by one.
    # Before Python 3.12, Path.is_mount raises on Windows.
    is_fixed = folder == Path.cwd() or os.path.ismount(folder) or not os.access(folder.parent, os.W_OK)
    in_place = folder.exists() and is_fixed
    scratch = (folder if in_place else folder.parent) / f".{folder.name}.{uuid.uuid4().hex[:8]}.partial"
    new, old = scratch / "new", scratch / "old"
    new.mkdir(parents=True)
    try:
        yield new
        _list_files(new)
        try:
            (_replace_files if in_place else _replace_folder)(folder, new, old)
        except (InputError, OSError) as error:
            why = error if isinstance(error, InputError) else f"{folder} is in use, as when a table is open in Excel"
            kept = new.rename(_free_name(scratch.parent / folder.name))
            raise InputError(f"{why}. The earlier files are as they were, and the new ones are in {kept}") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _list_files(folder: Path) -> None:
    checksums = {}
    for path in sorted(folder.iterdir()):
        if path.is_dir() and not (path / MANIFEST).exists():
            _list_files(path)
        checksums[path.name] = _FOLDER if path.is_dir() else _checksum(path)
    _write_manifest(folder, checksums)


def _replace_folder(folder: Path, new: Path, old: Path) -> None:
    check_writable(folder)  # a long write leaves time for someone to add a file
    moves_out = [(folder, old)] if folder.exists() else []
    _move_all([*moves_out, (new, folder)])


def _replace_files(folder: Path, new: Path, old: Path) -> None:
    old.mkdir()
    ours = {*_manifest(folder), MANIFEST}
    moves_out = [(path, old / path.name) for path in folder.iterdir() if path.name in ours]
    _move_all(moves_out + [(path, folder / path.name) for path in new.iterdir()])


def _free_name(path: Path) -> Path:
    numbered = (path.with_name(f"{path.name}-{number}") for number in itertools.count(2))
    return next(other for other in numbered if not other.exists())


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Yield a draft to write. It becomes `path` if the block finishes; a file that is there already is refused."""
    if path.exists():
        raise InputError("exists already, and is left as it is; name another file", source=str(path))
    with _drafted(path) as draft:
        yield draft


def replace_own_file(path: Path, text: str) -> None:
    """Rewrite one file of a folder that this program wrote, unless someone has changed it."""
    checksums = _manifest(path.parent)
    if path.exists() and checksums.get(path.name) != _checksum(path):
        raise InputError("was changed, or not written by testbed, and is left as it is; move it away", source=str(path))
    with _drafted(path) as draft:
        draft.write_text(text, encoding="utf-8")
    if checksums:
        _write_manifest(path.parent, {**checksums, path.name: _checksum(path)})


@contextmanager
def _drafted(path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield draft
        try:
            draft.replace(path)
        except PermissionError:
            raise _InUseError(f"{path} cannot be replaced; close it in any other program") from None
    finally:
        draft.unlink(missing_ok=True)


def _write_manifest(folder: Path, checksums: dict[str, str]) -> None:
    with _drafted(folder / MANIFEST) as draft:
        draft.write_text(json.dumps({"written_by": "grid-testbed", "sha256": checksums}, indent=2))


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every move, or take back those made."""
    made = []
    try:
        for source, target in moves:
            source.rename(target)
            made.append((source, target))
    except BaseException:
        for source, target in reversed(made):
            target.rename(source)
        raise


def _manifest(folder: Path) -> dict[str, str]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text())
        return dict(manifest["sha256"]) if manifest["written_by"] == "grid-testbed" else {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _checksum(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except PermissionError:
        raise _InUseError(f"{path} cannot be opened; close it in any other program, such as Excel") from None
