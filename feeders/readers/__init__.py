"""Networks from names and files. A new format is one module and one line in a table here."""

from __future__ import annotations

import copy
import logging
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from feeders.builtin import BUILT_IN
from feeders.errors import FeederError
from feeders.readers import tables
from feeders.readers.cache import remembering
from feeders.readers.checks import check_network
from feeders.readers.files import PICKLE_REFUSAL, read_bytes, sheet_names
from feeders.readers.matpower import case as matpower_case
from feeders.readers.network import Network
from feeders.readers.opendss import network as opendss
from feeders.readers.opendss.script import files_of, is_script
from feeders.readers.pandapower import files as pandapower_files
from feeders.readers.pandapower import named, simbench_grids
from feeders.readers.pandapower.audit import audited

if TYPE_CHECKING:
    from pandapower import pandapowerNet

__all__ = ["Network", "read_network"]


def _read_workbook(path: Path) -> Network:
    return pandapower_files.read_excel(path) if "parameters" in sheet_names(path) else tables.read_workbook(path)


def _read_tables(path: Path) -> Network:
    folder = (path if path.is_dir() else path.parent).resolve()
    candidates = (file for file in folder.iterdir() if re.search("bus|node|line|branch", file.stem, re.IGNORECASE))
    return replace(tables.read_csv(path), files=tuple(candidates))


_BY_PREFIX: dict[str, Callable[[str], Network]] = {"pandapower": named.read, "simbench": simbench_grids.read}
_BY_SUFFIX: dict[str, Callable[[Path], Network]] = {
    ".json": pandapower_files.read_json,
    ".xlsx": _read_workbook,
    ".m": matpower_case.read_m,
    ".mat": matpower_case.read_mat,
    ".dss": opendss.read,
    **dict.fromkeys(tables.TEXT_SUFFIXES, _read_tables),
}
SINGLE_FILES = (".json", ".xlsx", ".m", ".mat")  # any other reader lists the files that it read


@remembering
def read_network(
    source: str | os.PathLike[str],
    *,
    voltage_bases_kv: Sequence[float] | None = None,
    data_folders: Sequence[str | os.PathLike[str]] = (),
) -> Network:
    """Read and check a network. Nothing in a file is executed.

    The last few are kept while their files are unchanged. Every call returns a copy of its own.

    Parameters
    ----------
    source
        "ieee33", "dc21", "pandapower:NAME", "simbench:CODE", or the path of a pandapower, MATPOWER or
        OpenDSS file, or of bus and line tables.
    voltage_bases_kv
        For an OpenDSS circuit: its nominal line-to-line voltages, in place of the script's.
    data_folders
        For an OpenDSS circuit: the folders from which it may read data files, besides its own.

    Raises
    ------
    FeederError
        Naming the source, what is wrong with it, and the remedy.
    """
    if isinstance(source, str) and source in BUILT_IN:
        return Network(BUILT_IN[source]())
    try:
        with _quiet():
            network, name = _read(source, voltage_bases_kv, [Path(folder) for folder in data_folders])
            if isinstance(network, opendss.OpenDssNetwork):  # it has been checked against OpenDSS
                return network
            network.net.name = name
            check_network(network.net)
            return audited(network)
    except FeederError as error:
        raise FeederError(f"{os.fspath(source)}: {error}") from error
    except OSError as error:
        raise FeederError(f"{os.fspath(source)}: {error.strerror or error}; check the path and its access") from error


def script_files(path: Path, data_folders: Sequence[Path] = ()) -> list[Path]:
    """All the files that a network's script names, itself among them; none for a file that is no script."""
    return list(files_of(path, data_folders)) if _is_a_script(path) else []


def _is_a_script(path: Path) -> bool:
    return path.suffix.lower() == ".dss" or (path.suffix.lower() == ".txt" and is_script(path))


def given_network(net: pandapowerNet) -> Network:
    """A copy of a network that was built in code, checked as one from a file is."""
    net = copy.deepcopy(net)
    with _quiet():
        check_network(net)
        return audited(Network(net))


def _read(
    source: str | os.PathLike[str], voltage_bases_kv: Sequence[float] | None, data_folders: Sequence[Path]
) -> tuple[Network, str]:
    if isinstance(source, str):
        prefix, colon, name = source.partition(":")
        if colon and prefix.lower() in _BY_PREFIX:
            return _BY_PREFIX[prefix.lower()](name.strip()), name.strip()
    path = Path(source)
    if path.suffix.lower() in (".p", ".pkl", ".pickle"):
        raise FeederError(PICKLE_REFUSAL)
    if path.is_dir():
        return _read_tables(path), path.resolve().name
    if not path.exists():
        names = ", ".join([*BUILT_IN, "pandapower:NAME", "simbench:CODE"])
        raise FeederError(f"there is no such file; give the path of a network file, or one of {names}")
    if path.suffix.lower() not in _BY_SUFFIX:
        read_bytes(path)  # a pickle under another name gets its own message
        raise FeederError(f"this kind of file is not read; save the network as one of {', '.join(_BY_SUFFIX)}")
    if _is_a_script(path):
        return opendss.read(path, voltage_bases_kv, data_folders), path.name
    network = _BY_SUFFIX[path.suffix.lower()](path)
    if path.suffix.lower() in SINGLE_FILES:
        network = replace(network, files=(path.parent.resolve() / path.name,))
    return network, path.name


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide the libraries' advice to programmers; what matters to a planner goes into the notes."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)
