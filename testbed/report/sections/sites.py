"""The sites on the page: their bills, what they missed, and a panel each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
from markupsafe import Markup

from testbed.report.figures.site_panel import site_panel
from testbed.report.figures.site_view import Curve, site_view
from testbed.report.names import Names, capital
from testbed.report.timeline import span
from testbed.report.words import in_currency, money
from testbed.results.data import MicrogridSummary, ResultData

OPEN_PANELS = 10  # the rest are folded away, and show fewer days
_MONEY = ("Bill", "Of which demand charge", "Cost of the limits", "Cost of the export cap")
_FOR_FEEDER = "Of which for the feeder (kWh)"
_MOST_PANELS, _PANEL_BYTES = 250, 2_200_000
_BYTES_A_BUS, _LEAST_BYTES = 300, 500_000


@dataclass(frozen=True)
class Panel:
    name: str
    caption: str
    key: list[Curve]
    drawing: Markup


def bills(result: ResultData) -> pd.DataFrame:
    """One row a site. Where there are many, those hit hardest come first."""
    sites = pd.DataFrame(list(result.summary["microgrids"].values()), list(result.summary["microgrids"]))
    table = pd.DataFrame(
        {
            "Bus": sites.bus.map(Names(result).label),
            "Bill": sites.cost,
            "Of which demand charge": sites.demand_cost,
            "Cost of the limits": result.limits_cost,
            "Cost of the export cap": result.sites.get("export_cap_cost", 0.0),
            "Import (kWh)": sites.import_kwh,
            "Export (kWh)": sites.export_kwh,
            "Peak import (kW)": sites.peak_import_kw,
            "Curtailed (kWh)": sites.curtailed_kwh,
            _FOR_FEEDER: sites.get("feeder_curtailed_kwh", 0.0),
            "Curtailed (%)": (100 * sites.curtailed_share.astype(float)).round(1),
        },
        sites.index,
    ).rename_axis("Site")
    optional = [*_MONEY[1:], "Curtailed (kWh)", _FOR_FEEDER, "Curtailed (%)"]
    if not (table["Curtailed (kWh)"] - table[_FOR_FEEDER]).round(2).any():
        table[_FOR_FEEDER] = 0.0  # it would only repeat its neighbour
    table = table.drop(columns=[name for name in optional if not table[name].round(2).any()])
    table = table.rename(columns={name: in_currency(result, name) for name in _MONEY})
    if len(table) <= OPEN_PANELS:
        return table
    missed_kwh = [sum(kwh for _, kwh, _ in _missed(site)) for site in result.summary["microgrids"].values()]
    strain = pd.DataFrame({"missed": missed_kwh, "curtailed": sites.curtailed_kwh})
    return table.loc[list(strain.sort_values(["missed", "curtailed"], ascending=False).index)]


def shortfalls(result: ResultData) -> pd.DataFrame:
    """Every limit, load, rule and car that a site failed, largest first."""
    rows = [(name, *missed) for name, site in result.summary["microgrids"].items() for missed in _missed(site)]
    table = pd.DataFrame(rows, columns=["Site", "What", "By (kWh)", "How often"])
    return table.sort_values("By (kWh)", ascending=False, kind="stable", ignore_index=True)


def panels(result: ResultData, names: list[str]) -> list[Panel]:
    """As many as the page has room for. A large feeder's map takes some of it."""
    sites, hours = result.summary["microgrids"], result.summary["step_hours"]
    found: list[Panel] = []
    size, called = 0, Names(result)
    for name, table in _site_tables(result, names[:_MOST_PANELS]):
        view = site_view(table, hours, 7 if len(found) < OPEN_PANELS else 2)
        drawing = site_panel(view, hours)
        if (size := size + len(drawing)) > max(_PANEL_BYTES - _BYTES_A_BUS * len(result.buses), _LEAST_BYTES):
            break
        caption = f"{capital(called.bus(sites[name]['bus']))}, bill {money(result, sites[name]['cost'])}."
        if len(view.times) < len(result.feeder):
            caption += f" Its hardest days: {span(view.times, hours)}."
        key = {curve.label: curve for strip in view.strips for curve in strip.curves if curve.label}
        found.append(Panel(name, caption, list(key.values()), drawing))
    return found


def _site_tables(result: ResultData, names: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    for batch, rows in result.site_batches(names):
        for number, name in enumerate(batch):
            yield name, rows.iloc[number :: len(batch)]


def _missed(site: MicrogridSummary) -> list[tuple[str, float, str]]:
    found = [
        ("Went beyond its limits", site["limit_exceeded_kwh"], ""),
        ("Shed load while connected", site["shed_kwh"] - site["unserved_kwh"], ""),
        ("Shed load while islanded", site["unserved_kwh"], ""),
    ]
    for rule in site["rules"]:
        found.append(
            (f'Missed the rule "{rule["name"]}"', rule["missed_kwh"], f"{rule['missed_steps']:,} of the steps")
        )
    for car in site["vehicles"]:
        often = f"{car['short_visits']:,} of {car['visits']:,} visits"
        found.append((f'Sent the car "{car["name"]}" off short of charge', car["short_kwh"], often))
    return [row for row in found if row[1] > 1e-9]
