"""A follow-up is one model of the old and the new runs together. `joint.py` is the way in."""
