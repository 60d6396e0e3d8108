"""Run sheets: designs as tables with a row for each run.

`write.py` lays a design out as a `Sheet`, and `read.py` reads one back. It does so in three steps:
`headers.py` matches the columns to the model's inputs, `blocks.py` puts the rows in the order of
the runs, and `cells.py` turns the cells into numbers.

Throughout, `role` names the table in error messages, such as "`fixed`" or "the design".
"""
