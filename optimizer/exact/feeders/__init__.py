"""The split by feeder: a tree program for each, and a master problem over their configurations."""
