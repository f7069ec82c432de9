"""Mistakes in extending the code that neither mypy nor import-linter finds."""

from graphlib import TopologicalSorter
from importlib import import_module

import grimp

from evaluate.selection.savings import DEPLOYABLE
from pipeline.settings import STAGES
from pipeline.wording.rule import POLICY_WORDS
from queueing.policies import POLICIES


def test_there_is_no_circle_even_through_a_packages_init():
    graph = grimp.build_graph("pipeline", "train", "evaluate", "queueing", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("queueing.errors") < order.index("pipeline.cli.app")


def test_a_policy_that_select_may_recommend_exists_and_has_words():
    assert set(DEPLOYABLE) <= set(POLICIES) & set(POLICY_WORDS)


def test_every_stage_executes_and_shows():
    for stage in STAGES:
        assert {"execute", "show"} <= set(vars(import_module(f"pipeline.stages.{stage}"))), stage
