"""A likely error in words, and as the scenario's edit that mends it."""

from __future__ import annotations

import json
from typing import Any

from feeders.network.model import NetworkModel, Row
from testbed.report.words import counted
from testbed.scenario.feeder_table import FeederTable
from testbed.scenario.loading import as_data
from testbed.studies.validate.diagnosis import Mend

_WILDCARDS = frozenset("*?[")


def phases_in_words(phases: object) -> str:
    """With spaces, so that a spreadsheet takes two phases for no number."""
    return " ".join(map(str, phases)) if isinstance(phases, tuple) else ""


class Mends:
    """For one scenario's feeder, as it was given."""

    def __init__(self, network: NetworkModel, table: FeederTable, source_varies: bool) -> None:
        self._network, self._table, self._source_varies = network, table, source_varies

    def kind(self, mend: Mend) -> str:
        if mend.row is None:
            return "source"
        return "phase" if mend.moved else "tap"

    def element(self, mend: Mend) -> str:
        return "source" if mend.row is None else str(self._network.names(mend.row.table)[mend.row.number])

    def sentence(self, mend: Mend) -> str:
        shown = f"as {counted(len(mend.meters), 'meter shows', 'meters show')}"
        if mend.moved:
            now, was = phases_in_words(mend.now), phases_in_words(mend.was)
            text = f"{self.element(mend)} is likely on phase {now}, not {was}."
        elif mend.row is None:
            text = f"The source's voltage is likely {mend.now:.4f} pu, not {mend.was:.4f}, {shown}."
        else:
            text = f"The tap of {self.element(mend)} is likely at {mend.now:g}, not {mend.was:g}, {shown}."
        text += f" To mend it: {self.toml(mend, inline=True)}."
        for rival in mend.rivals:
            text += f" These voltages cannot tell that from this: {self.toml(rival, inline=True)}. Check which is so."
        if not mend.moved and len(mend.meters) == 1:
            text += " That meter's calibration could be off instead."
        return text

    def toml(self, mend: Mend, inline: bool = False) -> str:
        key, value = self._setting(mend)
        if isinstance(value, dict):
            lines = [f"{name} = {json.dumps(item, ensure_ascii=False)}" for name, item in value.items()]
            return f"add [[{key}]] with {', '.join(lines)}" if inline else "\n".join([f"[[{key}]]", *lines])
        if self._source_varies:
            return f"multiply the source's voltage by {value:.4f}"
        return f"set {key} = {value}" if inline else f"{key} = {value}"

    def settings(self, mends: list[Mend]) -> dict[str, Any]:
        """For `--set`. A list there replaces the file's, so the file's own tables come first."""
        settings: dict[str, Any] = {}
        for key, value in map(self._setting, mends):
            if isinstance(value, dict):
                settings.setdefault(key, as_data(getattr(self._table, key.removeprefix("feeder.")))).append(value)
            elif not self._source_varies:
                settings[key] = value
        return settings

    def _setting(self, mend: Mend) -> tuple[str, Any]:
        if isinstance(mend.now, tuple):
            assert mend.row is not None
            is_default = self._network.tables.asymmetric_load.empty == (mend.row.table == "load")
            element = {} if is_default else {"element": mend.row.table}
            return "feeder.customer", element | self._picked(mend.row) | {"phases": list(mend.now)}
        if mend.row is not None:
            return "feeder.trafo", self._picked(mend.row) | {"tap_pos": int(mend.now)}
        assert not isinstance(mend.was, tuple)
        return "feeder.source_pu", mend.now / mend.was if self._source_varies else mend.now

    def _picked(self, row: Row) -> dict[str, Any]:
        """By its name, if that picks it alone."""
        names = self._network.tables[row.table]["name"]
        name = names[row.number]
        if isinstance(name, str) and name.strip() and (names == name).sum() == 1 and _WILDCARDS.isdisjoint(name):
            return {"name": name.strip()}
        return {"index": row.number}
