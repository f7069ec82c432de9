"""Find the fewest reviewers that meet the service level targets. Start at `head_count.py`.

`demand` gives the offered load by hour, and `levels` searches the staffing levels for it, each of which a
`Judge` simulates. `roster` covers the result with shifts. `promise` says what to expect of the team.
"""

from evaluate.staffing.head_count import find_head_count, validate_staffing_inputs
from evaluate.staffing.results import HeadCount, PlanSummary, StaffingCheck

__all__ = ["HeadCount", "PlanSummary", "StaffingCheck", "find_head_count", "validate_staffing_inputs"]
