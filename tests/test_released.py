"""A program written against a release keeps working."""

import importlib
from pathlib import Path

import pytest

from hplug_core import Registry
from surface import surface

DATA = Path(__file__).parent / "data"


def test_every_released_name_argument_flag_key_and_column_is_still_there():
    lines = (line.split(":") for line in (DATA / "surface.txt").read_text().splitlines())
    released = {(name, fact) for name, facts in lines for fact in facts.split()}
    assert len(released) > 3500
    assert not sorted(released - surface())


@pytest.mark.parametrize("line", (DATA / "classes.txt").read_text().splitlines())
def test_a_component_keeps_the_path_that_a_state_may_name_it_by(line):
    kind, name, path = line.split()
    registry, (module, cls) = Registry(), path.split(":")
    assert registry.find(kind, path).factory is registry.find(kind, name).factory
    assert getattr(importlib.import_module(module), cls) is registry.find(kind, name).factory
