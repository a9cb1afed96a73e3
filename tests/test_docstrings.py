"""The examples in docstrings give what they show."""

import doctest
import importlib

import pytest

from manual import ROOT

MODULES = [
    ".".join(path.relative_to(ROOT / folder).with_suffix("").parts).removesuffix(".__init__")
    for folder in ("protocol", "client", "server")
    for path in sorted((ROOT / folder).glob("fractile*/**/*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_of_a_module(name):
    assert doctest.testmod(importlib.import_module(name)).failed == 0
