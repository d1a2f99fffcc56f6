"""This package adds the faults of a feeder up to its value, for the many plans that a search tries."""
