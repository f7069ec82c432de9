"""Fine-tuning under ERM, reweighting or GroupDRO. It starts at `loop.py`."""
