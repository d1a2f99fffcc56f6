"""The split by stage: each stage of each feeder is a tree program of its own, and multipliers share out the prices."""
