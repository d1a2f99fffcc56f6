"""The questions that users ask. Each assembles a run, a method and a result."""
