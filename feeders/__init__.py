"""The network: built-in feeders, time-stepped AC power flow and its Jacobian.

Power is in kW and kvar, positive when drawn from the feeder. Buses carry the user's own numbers.
"""

from feeders import edits
from feeders.builtin import dc21, ieee33
from feeders.demand import Demand, ElementGroup
from feeders.errors import FeederError
from feeders.feeder import Feeder
from feeders.flow import PowerFlow
from feeders.inverter import Inverter
from feeders.jacobian import Jacobian
from feeders.readers import Network, read_network
from feeders.service import Service

__all__ = [
    "Demand",
    "ElementGroup",
    "Feeder",
    "FeederError",
    "Inverter",
    "Jacobian",
    "Network",
    "PowerFlow",
    "Service",
    "dc21",
    "edits",
    "ieee33",
    "read_network",
]
