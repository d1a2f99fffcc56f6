"""Lower bounds and proofs of optimality under the AC simulator. docs/mathematics.md has the arguments."""
