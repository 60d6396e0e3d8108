"""An experiment in progress: what has been observed, the posterior, and the runs to make next.

A `Belief` takes in each `Batch` of runs by sequential Monte Carlo, which starts in `particles.py`.
A `Planner` then searches for the next runs under the particles.
"""
