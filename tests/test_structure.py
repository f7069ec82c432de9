"""Mistakes in extending the code that neither mypy nor import-linter finds."""

import ast
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import grimp

from pipeline.settings import STAGES
from queueing.policies import POLICIES

ROOT = Path(__file__).parents[1]
SOURCES = [
    path
    for package in ("pipeline", "train", "evaluate", "queueing")
    for path in (ROOT / package).rglob("*.py")
    if path.parent != ROOT / "queueing" / "policies"
]


def test_there_is_no_circle_even_through_a_packages_init():
    graph = grimp.build_graph("pipeline", "train", "evaluate", "queueing", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("queueing.errors") < order.index("pipeline.cli.app")


def test_no_code_outside_the_policies_compares_a_policys_name():
    names, offenders = set(POLICIES), []
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Compare | ast.MatchValue):
                written = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                if written & names:
                    offenders.append(f"{path.name}: {ast.unparse(node)}")
    assert len(SOURCES) > 100 and offenders == []


def test_every_stage_executes_and_shows():
    for stage in STAGES:
        assert {"execute", "show"} <= set(vars(import_module(f"pipeline.stages.{stage}"))), stage
