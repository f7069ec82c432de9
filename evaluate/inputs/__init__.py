"""Read score tables, review logs and comments, in three steps.

1. `tables/` opens a file of any format, and lists its columns.
2. A reader proposes a `ColumnMapping` (`mapping.py`) from the settings, the headers and the values
   (`evidence.py`). Only this step guesses. What it cannot settle is a `Question`, with possible answers.
3. The reader applies the mapping: `scores/`, `logs/`, and for comments `train/data/comments.py`.

`inquiry.py` runs a reader again under each answer. So every question is found at once, and only the answers
that work are given as advice.
"""
