"""`python -m benchmarks [PART ...]` prints the tables of docs/benchmarks.md. It needs the extra "bench"."""

from __future__ import annotations

import argparse
import os
import platform
from collections.abc import Callable

from benchmarks.rows import Row


def _ratios(measure: Callable[[bool], list[Row]]) -> Callable[[bool], list[str]]:
    def table(quick: bool) -> list[str]:
        lines = ["| work | ours | peer | its time | times faster | note |", "|---|---|---|---|---|---|"]
        for row in measure(quick):
            ratio = f"{row.ratio:,.{int(row.ratio < 100)}f}"
            cells = [row.work, _time(row.ours_s), row.peer, _time(row.peer_s), ratio, row.note]
            lines.append(f"| {' | '.join(cells)} |")
        return lines

    return table


def _time(seconds: float) -> str:
    scale, unit = next((pair for pair in ((1, "s"), (1e3, "ms")) if seconds * pair[0] >= 1), (1e6, "µs"))
    return f"{seconds * scale:.3g} {unit}"


def main() -> None:
    try:
        from benchmarks import dispatch, power_flow, scale, site_kinds, year
    except ImportError as error:
        raise SystemExit(f'{error}; install the peers with: pip install -e ".[bench]"') from None
    parts = {
        "year": _ratios(year.measure),
        "site-kinds": _ratios(lambda quick: site_kinds.measure(quick, arguments.days)),
        "power-flow": _ratios(power_flow.measure),
        "dispatch": _ratios(dispatch.measure),
        "start-up": scale.start_up,
        "growth": scale.growth,
        "thousand-sites": scale.thousand_sites,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that the benchmarks run")
    parser.add_argument("--days", type=float, help="run site-kinds on only this part of the year")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"{', '.join(sorted(unknown))}: choose from {', '.join(parts)}")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in arguments.parts or parts:
        print(f"\n## {name}\n", *parts[name](arguments.quick), sep="\n", flush=True)


main()
