"""Minimise an expected loss over designs.

`ace.py` and `accept.py` are the paper's two algorithms. `plan.py` lists the moves that a search
makes, `run.py` makes them, and `moves/` holds them. A whole search goes from `scout.py`, through
`multistart.py`, to `finish.py`.
"""
