"""The fast path for DistilBERT on a CPU. It starts at `packed.py`."""
