"""This package finds the cheapest column of each scenario at given multipliers. Start at `pricer.py`."""
