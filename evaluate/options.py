"""The path by which released programs import `SelectOptions`.

It cannot join the table in `queueing/moved.py`, because `evaluate/__init__.py` must hold no code.
"""

from evaluate.selection import SelectOptions

__all__ = ["SelectOptions"]
