"""A classifier's outputs, in a score table or a review log. Start at `read_outputs` in `models.py`."""
