"""The cheapest priced restoration by dynamic programming, where each tie draws on a supply of its own."""
