"""This package scores one plan in full, and says who is off, after which fault, and for how long."""
