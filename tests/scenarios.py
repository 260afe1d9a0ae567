"""Small scenarios for the tests."""

SMALL = """
name = "Small"

[time]
start = 2016-06-09T08:00:00
steps = 6
step_minutes = 60

[feeder]
source = "ieee33"
load_scale = 0.4

[[microgrid]]
name = "MG1"
bus = 18
load_kw = 60
pv_kw = { profile = "pv_a", scale = 2500 }
battery = { energy_kwh = 500, power_kw = 200 }
tariff = { buy_per_kwh = [0.1, 0.2, 0.1, 0.3, 0.1, 0.2] }

[[microgrid]]
name = "MG2"
bus = 33
load_kw = 40
"""


def scenario(*sites, steps=3, time=None, dms=None, **feeder):
    """Hourly steps on the 33-bus feeder, unless told otherwise."""
    return {
        "time": time or {"start": "2024-01-01", "steps": steps, "step_minutes": 60},
        "feeder": {"source": "ieee33", **feeder},
        "dms": dms or {},
        "microgrid": [{"name": f"MG{n}", "bus": 18, **site} for n, site in enumerate(sites, 1)],
    }


def eight_sites(start="2016-06-06", days=7):
    """Eight large PV and battery sites on the 33-bus feeder, on a time-of-use tariff."""
    low, middle, high = 0.0584, 0.0964, 0.1489
    prices = [middle] + [low] * 10 + [middle, high, high, middle] + [high] * 4 + [middle] * 5
    efficiencies = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    sites = [
        {
            "name": f"MG{bus}",
            "bus": bus,
            "load_kw": {"profile": ("homes", "shops")[number % 2], "scale": 60},
            "pv_kw": {"profile": ("pv_a", "pv_b")[number % 2], "scale": 900},
            "import_max_kw": 1000,
            "export_max_kw": 1000,
            "battery": {"energy_kwh": 1000, "power_kw": 400, "soc_min": 0.1, **efficiencies},
            "tariff": {
                "buy_per_kwh": {"daily": prices},
                "sell_per_kwh": {"daily": prices, "scale": 0.8},
                "quadratic_per_kw2h": 1e-5,
            },
        }
        for number, bus in enumerate([10, 14, 18, 22, 25, 28, 30, 33])
    ]
    time = {"start": start, "days": days, "step_minutes": 30}
    return scenario(*sites, time=time, load_scale={"profile": "feeder", "scale": 0.5})
