"""Fine-tuning with ERM, reweighted ERM or GroupDRO. Start reading at `fine_tune` in `loop.py`."""
