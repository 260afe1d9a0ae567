import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import networkx as nx
import pytest

ROOT = Path(__file__).parent.parent
MAY_IMPORT = {
    "feeders": set(),
    "microgrids": set(),
    "dms": {"feeders"},
    "testbed": {"feeders", "microgrids", "dms"},
}
ORDER = {
    "feeders": (
        "_jit errors notes threads inverter service demand edits flow model engines network builtin "
        "readers feeder jacobian watch trip sources source_power opendss_export"
    ).split(),
    "microgrids": "_jit series assets loss_fit forecasts planning solvers controllers microgrid operation".split(),
    "dms": "_jit policy sensitivity cuts constraints tangent support today hosting sharing sizing policies".split(),
    "testbed": (
        "errors text progress fields scenario profiles building results loop central cosimulation report api studies "
        "cli __main__"
    ).split(),
}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in MAY_IMPORT
    for path in (ROOT / package).rglob("*.py")
}


def imports_of(path):
    """The project's modules that a file imports, inside functions and for type checking too."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in MODULES else node.module for name in names}
    return found & set(MODULES)


GRAPH = {module: imports_of(path) for module, path in MODULES.items()}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_packages_import_in_one_direction(package):
    imported = {other.split(".")[0] for module in GRAPH if module.split(".")[0] == package for other in GRAPH[module]}
    assert (imported & set(MAY_IMPORT)) - {package} == MAY_IMPORT[package]


@pytest.mark.parametrize("package", ORDER)
def test_a_folder_imports_only_those_before_it(package):
    def rank(module):
        return ORDER[package].index(module.split(".")[1])

    inner = [module for module in GRAPH if module.startswith(f"{package}.")]
    upward = [(a, b) for a in inner for b in GRAPH[a] if b.startswith(f"{package}.") and rank(b) > rank(a)]
    assert upward == []


def test_no_study_asks_where_a_network_came_from():
    own = ("feeders.readers.opendss", "feeders.readers.pandapower", "feeders.network.from_pandapower")
    asking = {a for a in GRAPH for b in GRAPH[a] if a.startswith(("dms", "testbed")) and b.startswith(own)}
    assert asking == set()


def test_no_import_runs_in_a_circle():
    assert list(nx.simple_cycles(nx.DiGraph(GRAPH))) == []


def test_no_folder_holds_more_than_16_modules():
    sizes = Counter(path.parent for path in MODULES.values() if path.stem != "__init__")
    assert {folder: size for folder, size in sizes.items() if size > 16} == {}


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import feeders, dms, microgrids, testbed.api.running", "pandapower"),
        ("import testbed.cli, testbed; testbed.load_scenario('ieee33-week')", "numpy"),
    ],
)
def test_slow_libraries_load_only_when_needed(code, absent):
    check = f"{code}; import sys; print({absent!r} in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", check], cwd=ROOT, text=True).strip() == "False"
