"""Infer: from data sets to posteriors, with one method in each file or folder.

`base` says what a method declares, and `steps` puts it between simulating and scoring. `registry`
lists the methods, `pilot` measures how well one does at a design, and `choose` picks among them.
"""
