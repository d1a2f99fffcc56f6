"""This package holds the bounds and proofs. Start at `routes.py`, and read docs/mathematics.md beside it.

A *split* takes the question apart into subproblems, and puts prices on what joins them. A *floor* is a lower bound on
the minimum of one subproblem. The *target* is the bound that would prove the best plan so far. A candidate's *weight*
is what it takes of the *allowance*, which is the budget or k, and its *charge* is what it adds to the objective.

`switchopt.models.simulator` explains the words for the network: sector, place bits, standing, spanning and entry.
"""
