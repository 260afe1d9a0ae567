"""Export a saved folder: tables to Excel or Parquet, a map to GeoJSON, limits, or one step as a network."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import tzinfo
from pathlib import Path

from testbed.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--excel", type=Path, metavar="FILE", help="a workbook with one sheet a table")
    parser.add_argument("--parquet", type=Path, metavar="FOLDER", help="a folder with one file a table")
    parser.add_argument(
        "--network",
        nargs=2,
        metavar=("STEP", "FILE"),
        help="pandapower .json or OpenDSS .dss; STEP is a number from 0, or a time",
    )
    parser.add_argument("--geojson", type=Path, metavar="FILE", help="buses and branches with their results, for a GIS")
    parser.add_argument(
        "--crs", metavar="CODE", help="for that, the system of the network's coordinates: such as EPSG:4326 for degrees"
    )
    parser.add_argument("--csip-aus", type=Path, metavar="FOLDER", help="each site's limits as IEEE 2030.5 XML")
    parser.add_argument("--openadr", type=Path, metavar="FOLDER", help="each site's limits as an OpenADR 3.1 event")
    parser.add_argument(
        "--timezone", metavar="ZONE", help="for those two, if the study has none: such as Australia/Sydney or UTC+10"
    )


def run(arguments: Namespace) -> None:
    limits = arguments.csip_aus or arguments.openadr
    if not (arguments.excel or arguments.parquet or arguments.geojson or arguments.network or limits):
        raise InputError(
            "say what to export: --excel FILE, --parquet FOLDER, --geojson FILE, --network STEP FILE, "
            "--csip-aus FOLDER or --openadr FOLDER"
        )
    if arguments.timezone and not limits:
        raise InputError("--timezone goes only with --csip-aus or --openadr; leave it out")
    if arguments.crs and not arguments.geojson:
        raise InputError("--crs goes only with --geojson; leave it out")
    from testbed.api.result import load_result
    from testbed.results.exports import write_excel, write_parquet
    from testbed.results.folder import load_tables
    from testbed.results.output import new_file

    if arguments.geojson:
        _export_map(arguments)
    if limits:
        _export_limits(arguments)
    for path, write in ((arguments.excel, write_excel), (arguments.parquet, write_parquet)):
        if path:
            print(f"Wrote {write(load_tables(arguments.folder), path)}")
    if arguments.network:
        from pandapower import to_json

        step, path = arguments.network
        with new_file(Path(path)) as draft:
            result, when = load_result(arguments.folder), int(step) if step.isdigit() else step
            if Path(path).suffix.lower() == ".dss":
                draft.write_text(result.opendss_at(when), encoding="utf-8")
            else:
                to_json(result.network_at(when), str(draft))
        print(f"Wrote {path}")


def _export_map(arguments: Namespace) -> None:
    from testbed.results.folder import results_in
    from testbed.results.geojson import write_geojson

    with _faults_of(arguments.folder):
        path = write_geojson(results_in(arguments.folder), arguments.geojson, arguments.crs)
    print(f"Wrote {path}")


def _export_limits(arguments: Namespace) -> None:
    from testbed.results.folder import read_result
    from testbed.results.operations import csip_aus, openadr
    from testbed.results.operations.schedule import schedules
    from testbed.results.operations.writing import write_documents

    zone = _zone(arguments.timezone) if arguments.timezone else None
    formats = (csip_aus.documents, arguments.csip_aus), (openadr.documents, arguments.openadr)
    wanted = [(documents, folder) for documents, folder in formats if folder]
    with _faults_of(arguments.folder):
        write_documents(schedules(read_result(arguments.folder), zone), wanted)
    for _, folder in wanted:
        print(f"Wrote {folder}")


@contextmanager
def _faults_of(folder: Path) -> Iterator[None]:
    """An error that names no file is laid to the result folder."""
    try:
        yield
    except InputError as error:
        raise InputError(*error.faults, source=error.source or str(folder)) from None


def _zone(name: str) -> tzinfo:
    from testbed.profiles.times.zones import zone_named

    try:
        return zone_named(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f'--timezone: "{name}" is not a time zone; write one like Australia/Sydney or UTC+10'
        ) from None
