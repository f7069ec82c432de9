"""Compare the run folders of a multirun.

    folders.py ──→ samples ──→ pooling.py ──→ rows ──→ presentation.py

A sample is one stage's result under one seed: the conditions that it depended on (`conditions.py`), and what
it measured (`measures.py`). Samples with equal conditions are pooled in one row.
"""
