"""The ways to work out simulated posteriors, or the Fisher information.

`base` says what an estimator declares, `registry` lists the estimators, `pilot` measures how well
one does at a design, and `choice` picks among them.
"""
