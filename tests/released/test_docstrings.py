"""Every public name says what it does, has real types, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import queueing
from evaluate.queue_file import read_queue
from evaluate.scorer import RegretScorer
from evaluate.selection import Selection, SelectOptions, select
from queueing.environment import QueueEnv
from queueing.simulator.outcomes import Simulation

PUBLIC = [
    *(getattr(queueing, name) for name in queueing.__all__),
    *(QueueEnv, select, SelectOptions, RegretScorer, read_queue),
]


def name_of(public):
    return public.__name__


def methods(public):
    """The functions behind a class's public methods and properties."""
    members = vars(public).items() if inspect.isclass(public) else ()
    for name, member in members:
        for wrapped in ("__func__", "fget", "func"):
            member = getattr(member, wrapped, member)
        if inspect.isfunction(member) and not name.startswith("_"):
            yield member


@pytest.mark.parametrize("public", PUBLIC, ids=name_of)
def test_the_example_runs(cli, public):
    example, report = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, 0), []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert outcome.attempted and not report, "".join(report)


@pytest.mark.parametrize("public", [*PUBLIC, Simulation, Selection], ids=name_of)
def test_methods_are_documented_and_no_type_is_any(public):
    assert [method.__name__ for method in methods(public) if not method.__doc__] == []
    for function in (public, getattr(public, "__init__", public), public.__call__, *methods(public)):
        for name, kind in getattr(function, "__annotations__", {}).items():
            # numpy's own aliases hold an Any, for the shape.
            written = re.sub(r"(numpy|collections\.abc\.Buffer).*", "", str(kind))
            assert "Any" not in written, (function, name)
