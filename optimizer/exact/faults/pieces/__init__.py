"""This package finds a priced restoration by dynamic programming, where no tie lies within the feeder.

A *piece* is what one tie feeds: the subtree of a sector on the path up from the tie, less the subtrees that are *cut*
off. Start at `partition.py`. On a rural feeder with weak reserves, it turns a gap of 20% into a proof in seconds.
"""
