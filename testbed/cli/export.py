"""Export a saved folder's tables to Excel or Parquet, or one step as a pandapower network."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from testbed.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--excel", type=Path, metavar="FILE", help="a workbook with one sheet a table")
    parser.add_argument("--parquet", type=Path, metavar="FOLDER", help="a folder with one file a table")
    parser.add_argument(
        "--network", nargs=2, metavar=("STEP", "FILE"), help="pandapower JSON; STEP is a number from 0, or a time"
    )


def run(arguments: Namespace) -> None:
    if not (arguments.excel or arguments.parquet or arguments.network):
        raise InputError("say what to export: --excel FILE, --parquet FOLDER or --network STEP FILE")
    from testbed.api.result import load_result
    from testbed.results.exports import write_excel, write_parquet
    from testbed.results.folder import load_tables
    from testbed.results.output import new_file

    for path, write in ((arguments.excel, write_excel), (arguments.parquet, write_parquet)):
        if path:
            print(f"Wrote {write(load_tables(arguments.folder), path)}")
    if arguments.network:
        from pandapower import to_json

        step, path = arguments.network
        with new_file(Path(path)) as draft:
            to_json(load_result(arguments.folder).network_at(int(step) if step.isdigit() else step), str(draft))
        print(f"Wrote {path}")
