"""OpenDSS circuits, as the balanced equivalent that pandapower's converter makes."""

from __future__ import annotations

import tempfile
from pathlib import Path

from feeders.errors import FeederError
from feeders.readers.files import reading_as
from feeders.readers.network import Network
from feeders.readers.opendss.script import read_script


def read(path: Path) -> Network:
    script = read_script(path)
    try:
        import opendssdirect
        from pandapower.converter.opendss import from_opendss
    except ImportError:
        raise FeederError('OpenDSS is an extra; run pip install ".[opendss]" in the clone') from None
    with tempfile.TemporaryDirectory() as folder, reading_as("an OpenDSS circuit; check that it solves in OpenDSS"):
        master = Path(folder) / "master.dss"
        master.write_text("\n".join(script.commands) + "\n", encoding="utf-8")
        net = from_opendss(str(master))
        net.f_hz = opendssdirect.Solution.Frequency()
    notes = [
        "The OpenDSS circuit is solved as a balanced equivalent: single-phase parts count as three-phase, loads "
        "draw constant power, regulators keep their solved taps and the source has no impedance."
    ]
    notes += script.notes
    warnings = net.pop("opendss_import")["warnings"]
    notes += [f"Converter: {warning}" for warning in warnings[:5]]
    if len(warnings) > 5:
        notes.append(f"The converter made {len(warnings) - 5} more such approximations.")
    return Network(net, notes)
