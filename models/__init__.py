"""Two independent models of the problem: the restoration simulator and the MILP."""
