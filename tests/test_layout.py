import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MAY_IMPORT = {
    "feeders": set(),
    "microgrids": set(),
    "dms": {"feeders"},
    "testbed": {"feeders", "microgrids", "dms"},
}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_packages_import_in_one_direction(package):
    imported = set()
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add((node.module or "").split(".")[0])
    assert (imported & set(MAY_IMPORT)) - {package} == MAY_IMPORT[package]


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import feeders, dms, microgrids, testbed.loop", "pandapower"),
        ("import testbed.cli, testbed; testbed.load_scenario('ieee33-week')", "numpy"),
    ],
)
def test_slow_libraries_load_only_when_needed(code, absent):
    check = f"{code}; import sys; print({absent!r} in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", check], cwd=ROOT, text=True).strip() == "False"
