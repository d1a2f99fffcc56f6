"""This package holds the bounds and proofs. Start at `routes.py`, and read docs/mathematics.md beside it."""
