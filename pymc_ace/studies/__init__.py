"""Loops over scores and searches, which answer a planning question.

`driver.py` takes a `Specification`'s problem to a `Result`. `sample_size.py` does so at many sizes:
`sizes.py` says which, and `runs.py` what is tried at each. The other files look at given designs.
"""
