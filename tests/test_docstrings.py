"""The examples in the docstrings run, and print what they say."""

import doctest
from importlib import import_module

import numpy as np
import pytest

import dolfrac

from helpers import MESHES, ROOT

MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "dolfrac").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_run(name, folder, monkeypatch):
    (folder / "meshes").symlink_to(MESHES)
    monkeypatch.chdir(folder)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    result = doctest.testmod(import_module(name), globs={"dolfrac": dolfrac, "np": np}, optionflags=flags)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("name", ["Box", "read_mesh", "Problem", "solve", "discretize", "Solution", "compare", "study"])
def test_a_main_call_has_an_example(name):
    assert doctest.DocTestParser().get_examples(getattr(dolfrac, name).__doc__)
