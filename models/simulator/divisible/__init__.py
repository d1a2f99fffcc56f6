"""This package bounds what the ties can restore in one dark area, by a linear program in which load is divisible.

docs/restoration.md has the argument. From the top down:

=====================  =======================================================================
``program.py``         tries up to three ways to lay the area out, and takes the lowest bound.
``branching.py``       branches where a bus is fed over two lines, or a heavy load in part.
``cutting_planes.py``  adds rows and choices in turns, and reads the bound from their prices.
``choices.py``         solves the linear program.
``dark_area.py``       holds the ways to feed each load, and turns a broken limit into a row.
``routed_area.py``     lists all those ways, and keeps two of them from sharing a line.
``meshed_area.py``     does without them where they are too many, by ``mesh_losses.py``.
``shortcuts.py``       lets one way from each tie stand for all, by ``dominators.py``.
``loaded_routes.py``   runs the load flow of the ways that are in use.
``routes.py``          lays the ways out for the load flow, and ``route_tree.py`` joins them.
``situation.py``       says which area is meant.
=====================  =======================================================================
"""
