"""This package solves the master problem, the linear program over the columns of a node. Start at `pdhg.py`."""
