"""Numba's cache after a crash, and after a change to the source. A small package stands in for the project."""

import importlib
import inspect
import sys

import pytest

import feeders._jit
import microgrids._jit

SOURCES = {
    "__init__": "",
    "rates": "RATE = 2\n",
    "callee": "from {jit} import inlined\nfrom toy.rates import (\n RATE,\n)\n@inlined\ndef f(x): return RATE * x\n",
    "caller": "from {jit} import jit\nfrom toy import callee as other\n@jit\ndef kernel(x): return other.f(x) + 1\n",
    "apart": "OTHER = 1\n",
}


@pytest.fixture(params=["feeders._jit", "microgrids._jit"])
def start(request, tmp_path, monkeypatch):
    """Start afresh, as a new process would. Gives the kernel's answer, and whether it came from the cache."""
    (tmp_path / "toy").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / "toy" / f"{name}.py").write_text(source.format(jit=request.param))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")

    def forget():
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]
        sys.modules[request.param]._stamp.cache_clear()
        sys.modules[request.param]._source.cache_clear()

    def run():
        forget()
        importlib.import_module("toy.apart")
        kernel = importlib.import_module("toy.caller").kernel
        return kernel(10), bool(kernel.stats.cache_hits)

    yield run
    forget()


def test_a_kernel_is_compiled_again_if_and_only_if_what_it_imports_changes(start, tmp_path):
    def edit(name, old, new):
        path = tmp_path / "toy" / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))

    assert [start(), start()] == [(21, False), (21, True)]
    edit("apart", "1", "2")
    assert start() == (21, True)
    edit("callee", "RATE * x", "RATE * x * x")
    assert start() == (201, False)
    edit("rates", "2", "30")
    assert [start(), start()] == [(3001, False), (3001, True)]


def test_a_damaged_file_is_compiled_again_and_mended(start, tmp_path):
    def cut(data):
        return data[: len(data) // 2]

    def zeroed(data):
        return data[:500] + bytes(500) + data[1000:]

    start()
    for suffix, damage in (("nbi", cut), ("nbi", lambda _: b""), ("nbc", cut), ("nbc", zeroed)):
        (path,) = (tmp_path / "toy").rglob(f"caller.*.{suffix}")
        path.write_bytes(damage(path.read_bytes()))
        assert [start(), start()] == [(21, False), (21, True)]


def test_both_packages_have_the_same_cache():
    sources = map(inspect.getsource, (feeders._jit, microgrids._jit))
    ours, theirs = (source.partition("class _CheckedFiles")[2] for source in sources)
    assert ours == theirs != ""
