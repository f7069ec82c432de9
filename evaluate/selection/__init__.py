"""From scores to a decision: the candidates, their cut points, the ranking and its confidence intervals.

Start at `decide` in decision.py, which calls the other modules in turn.
"""

from evaluate.comparison.savings import Saving
from evaluate.selection.decision import select
from evaluate.selection.ranking import Ranked
from evaluate.selection.results import Recommendation, Selection, SelectOptions
from evaluate.selection.sensitivity import Sensitivity

__all__ = ["Ranked", "Recommendation", "Saving", "SelectOptions", "Selection", "Sensitivity", "select"]
