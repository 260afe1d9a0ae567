"""Networks from names and files."""

import os

from feeders.builtin import BUILT_IN
from feeders.errors import FeederError
from feeders.readers.network import Network

__all__ = ["Network", "read_network"]


def read_network(source: str | os.PathLike[str]) -> Network:
    """Read a network."""
    if source not in BUILT_IN:
        raise FeederError(f"{source}: not one of {', '.join(BUILT_IN)}")
    return Network(BUILT_IN[str(source)]())
