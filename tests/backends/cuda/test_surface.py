"""Every CuPy name and keyword that we use exists in the real wheel, which needs no device."""

import importlib
import inspect
import re
import warnings
from functools import reduce
from types import SimpleNamespace

import pytest

from tests import double
from tests.double import arrays, functions
from tests.support import ROOT

_SPECIAL_KEYWORDS = {
    "cupy.RawModule": ("code", "options"),
    "cupy.cuda.Stream": ("non_blocking",),
    "cupy.ndarray.get": ("stream", "out", "blocking"),
}


@pytest.fixture
def find():
    pytest.importorskip("cupy")

    def find(name):
        module, _, rest = name.partition(".")
        return reduce(getattr, rest.split("."), importlib.import_module(module))

    return find


def keywords_of(function):
    try:
        parameters = set(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        parameters = set()
    # Compiled functions have their signature only as the first line of their docstring.
    return parameters | set(re.findall(r"\w+", (function.__doc__ or "").split("\n")[0]))


def members(prefix, holder):
    for name, value in vars(holder).items():
        if not name.startswith("_"):
            yield f"{prefix}.{name}"
            if isinstance(value, SimpleNamespace | type):
                yield from members(f"{prefix}.{name}", value)


def test_the_double_offers_nothing_that_cupy_lacks(find):
    names = [name for top in ("cupy", "cupyx") for name in members(top, double.modules()[top])]
    assert "cupy.cuda.runtime.getDevice" in names
    for name in [*names, *(f"cupy.ndarray.{name}" for name in arrays.OPERATORS)]:
        find(name)


def test_the_keywords_exist(find):
    wanted = {f"cupy.{name}": keywords for name, keywords in functions.KEYWORDS["cupy"].items()}
    wanted |= {f"cupy.ndarray.{name}": keywords for name, keywords in arrays.METHODS.items()}
    for name, keywords in (wanted | _SPECIAL_KEYWORDS).items():
        assert set(keywords) <= keywords_of(find(name)), name


def test_the_signal_functions_exist(find):
    # Importing cupyx.scipy.signal needs cuBLAS, so read its source instead.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        folder = ROOT.joinpath(importlib.import_module("cupyx").__path__[0], "scipy", "signal")
    source = "\n".join(path.read_text(encoding="utf-8") for path in folder.glob("*.py"))
    for name, keywords in functions.KEYWORDS["cupyx.scipy.signal"].items():
        assert re.search(rf"import {name}\b", (folder / "__init__.py").read_text())
        signature = re.search(rf"\ndef {name}\((.*?)\):", source, re.DOTALL)[1]
        assert set(keywords) <= set(re.findall(r"\w+", signature))


def test_names_on_lines_that_no_test_runs_exist_too(find):
    paths = [*ROOT.glob("gputdi/**/*.py"), *ROOT.glob("benchmarks/*.py")]
    text = "\n".join(path.read_text(encoding="utf-8") for path in paths)
    names = set(re.findall(r"(?:\b_?xp|\bcupy|namespace\([^()]*\))\.([A-Za-z][\w.]*\w)", text))
    names |= {f"cuda.runtime.{name}" for name in re.findall(r"\bruntime\.(\w+)", text)}
    assert {"RawModule", "where", "cuda.runtime.driverGetVersion"} <= names
    for name in names:
        find(f"cupy.{name}")
