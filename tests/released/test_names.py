"""The released names, with their arguments. A release adds lines to names.txt, and never changes one."""

import dataclasses
import inspect
from importlib import import_module
from pathlib import Path

import queueing

LINES = Path(__file__).with_name("names.txt").read_text(encoding="utf-8").splitlines()


def find(path):
    """The object at a path such as queueing.costs:Cost.power."""
    module, _, names = path.partition(":")
    target = import_module(module)
    for name in names.split("."):
        fields = (
            {field.name: field for field in dataclasses.fields(target)}
            if dataclasses.is_dataclass(target)
            else {}
        )
        target = fields[name] if name in fields else getattr(target, name)
    return target


def parameters(function):
    """Names and defaults. A keyword-only name starts with a star."""
    listed = []
    for name, parameter in inspect.signature(function).parameters.items():
        stars = {parameter.KEYWORD_ONLY: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        listed.append(f"{stars}{name}{default}")
    return listed


def test_every_released_call_still_binds_as_it_did():
    for line in LINES:
        path, bracket, arguments = line.removesuffix(")").partition("(")
        target = find(path)
        if bracket:
            released, now = arguments.split("; "), parameters(target)
            positional = [parameter for parameter in released if not parameter.startswith("*")]
            assert now[: len(positional)] == positional, path
            assert set(released) <= set(now), path
            assert all("=" in parameter for parameter in set(now) - set(released)), path


def test_a_name_is_one_object_by_either_path():
    for line in LINES:
        path = line.partition("(")[0]
        module, _, name = path.partition(":")
        if module.startswith("queueing.") and name in queueing.__all__:
            assert find(path) is getattr(queueing, name)
            assert getattr(queueing, module.partition(".")[2]) is import_module(module)


def test_every_exported_name_is_pinned():
    assert {f"queueing:{name}" for name in queueing.__all__} == {
        line for line in LINES if line.startswith("queueing:")
    }
