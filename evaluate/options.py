"""A second import path for `SelectOptions`, which released programs use.

It cannot join the table in `queueing/moved.py`, because `evaluate/__init__.py` must hold no code.
"""

from evaluate.selection import SelectOptions

__all__ = ["SelectOptions"]
