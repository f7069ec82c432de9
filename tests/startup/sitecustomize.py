"""Runs at the start of each interpreter of the tests, whose PYTHONPATH names this folder.

Importing torch and transformers makes a great many objects, and the collector would walk them many times.
The product leaves the collector alone, because a late collection could hold on to a GPU's memory.
"""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
