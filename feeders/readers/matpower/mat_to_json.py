"""A script that turns a .mat file on standard input into its MATPOWER cases, as JSON.

SciPy's compiled parser crashes the interpreter on some damaged files, so it gets a process of its own.
"""

import io
import json
import sys

import numpy as np

_FIELDS = ("baseMVA", "bus", "gen", "branch", "bus_name")

if __name__ == "__main__":
    from scipy.io import loadmat

    variables = loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells=True)
    # Version 1 of the format has no struct: each matrix is a variable.
    cases = [value for value in variables.values() if isinstance(value, dict) and "bus" in value] or [variables]
    # Of any other field, only its name and whether it holds anything.
    fields = [
        {
            name: value if name in _FIELDS else [1] * bool(getattr(value, "size", 1))
            for name, value in case.items()
            if not name.startswith("__")
        }
        for case in cases
    ]
    json.dump(fields, sys.stdout, default=np.ndarray.tolist)
