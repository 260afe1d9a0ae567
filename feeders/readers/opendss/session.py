"""A script's circuit in an OpenDSS engine of its own."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from typing import Any

from feeders.errors import FeederError
from feeders.readers.opendss.script import Script


@contextmanager
def compiled(script: Script, more: Sequence[str] = ()) -> Iterator[Any]:
    """A private `opendssdirect` context in which the script's commands, and then `more`, have run.

    Nothing is solved but what CalcVoltageBases solves. Keep nothing of the context after the block.
    """
    try:
        import opendssdirect
    except ImportError:
        raise FeederError('OpenDSS is an extra; run pip install ".[opendss]" in the clone') from None
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss.Basic.AllowDOScmd(False)
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowForms(False)
    with tempfile.TemporaryDirectory() as folder:
        dss.Basic.DataPath(folder)
        origin = ""
        try:
            for command, origin in zip_longest([*script.commands, *more], script.origins, fillvalue=""):  # noqa: B007
                dss.Text.Command(command)
            origin = ""
            yield dss
        except opendssdirect.DSSException as error:
            said = " ".join(str(error.args[-1]).split())[:300]
            raise FeederError(f"{origin}{': ' if origin else ''}OpenDSS says: {said}") from None
        finally:
            dss.Basic.ClearAll()
