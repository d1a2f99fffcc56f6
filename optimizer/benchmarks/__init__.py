"""Campaigns of heuristics, and the measurements behind the figures in the docs."""
