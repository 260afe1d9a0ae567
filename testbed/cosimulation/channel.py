"""Text between two HELICS federates on this machine.

It travels as HELICS commands, which need no grant of time. A request for time waits for every federate, and so
would wait for a dead one.
"""

from __future__ import annotations

import socket
import threading
import time
import uuid
from contextlib import suppress
from types import ModuleType

from testbed.errors import InputError

HOST = "127.0.0.1"
TESTBED, SITE = "testbed", "site"  # the federates' names; each site has a broker of its own

_CORE = "tcp_ss"  # one socket: only the broker listens
_OPTIONS = f"--local_interface={HOST} --loglevel=no_print --disable_timer"
_PIECE = 4000  # characters; a command of over 10 kB stalls a tcp_ss connection for good
_POLL_SECONDS, _CLOSE_SECONDS = 0.001, 2.0


def load_helics() -> ModuleType:
    try:
        import helics
    except ImportError:
        raise InputError('an external site needs HELICS; run pip install -e ".[helics]" in the clone') from None
    return helics


def free_port(wanted: int | None = None) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # the last run's connections may linger
        try:
            probe.bind((HOST, wanted or 0))
        except OSError as error:
            raise InputError(f"cannot listen on port {wanted} ({error.strerror}); choose another") from None
        return probe.getsockname()[1]


class Channel:
    """One end, named `TESTBED` or `SITE`. The testbed's end also runs the broker."""

    def __init__(self, name: str, port: int) -> None:
        self._helics = helics = load_helics()
        self._peer, self._broker, unique = SITE if name == TESTBED else TESTBED, None, uuid.uuid4().hex
        try:
            if name == TESTBED:
                options = f"{_OPTIONS} --port={port} --reuse_address"
                self._broker = helics.helicsCreateBroker(_CORE, f"broker-{unique}", options)
            info = helics.helicsCreateFederateInfo()
            helics.helicsFederateInfoSetCoreTypeFromString(info, _CORE)
            helics.helicsFederateInfoSetCoreName(info, f"core-{unique}")
            helics.helicsFederateInfoSetCoreInitString(info, f"{_OPTIONS} --broker_address={HOST} --brokerport={port}")
            self._federate = helics.helicsCreateMessageFederate(name, info)
        except helics.HelicsException as error:
            raise InputError(f"no HELICS broker could be used at {HOST}:{port} ({error}); check the port") from None

    def send(self, text: str) -> None:
        with suppress(self._helics.HelicsException):  # a broken channel shows as silence
            for first in range(0, len(text), _PIECE):
                self._helics.helicsFederateSendCommand(self._federate, self._peer, text[first : first + _PIECE])

    def receive(self) -> str | None:
        """The next piece of text, or None after a moment without one."""
        try:
            self._helics.helicsFederateProcessCommunications(self._federate, 0.0)
            text = self._helics.helicsFederateGetCommand(self._federate)
        except UnicodeDecodeError:
            return "\N{REPLACEMENT CHARACTER}"
        except self._helics.HelicsException:
            text = None
        if not text:
            time.sleep(_POLL_SECONDS)
        return text or None

    def await_leaving(self, seconds: float) -> None:
        """Give the site time to disconnect. If the broker goes first, the site may never hear the last text."""
        helics, deadline = self._helics, time.monotonic() + seconds
        query = helics.helicsCreateQuery("root", "current_state")
        while time.monotonic() < deadline:
            state = helics.helicsQueryBrokerExecute(query, self._broker)
            cores = state.get("cores", []) if isinstance(state, dict) else []
            if sum(core["state"] != "disconnected" for core in cores) < 2:
                return
            time.sleep(10 * _POLL_SECONDS)

    def close(self) -> None:
        # HELICS waits for the other end to acknowledge, and that may be dead.
        closing = threading.Thread(target=self._disconnect, daemon=True)
        closing.start()
        closing.join(_CLOSE_SECONDS)

    def _disconnect(self) -> None:
        with suppress(self._helics.HelicsException):
            self._helics.helicsFederateDisconnect(self._federate)
        if self._broker is not None:
            self._helics.helicsBrokerDisconnect(self._broker)
