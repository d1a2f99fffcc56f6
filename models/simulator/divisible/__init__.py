"""This package bounds what the ties can restore in one dark area, by a linear program in which load is divisible.

docs/restoration.md has the argument. From the top down:

=====================  =======================================================================
``program.py``         takes a request, and can go on with one that was cut short.
``branching.py``       branches where a sector is fed in several ways, or a heavy one in part.
``cutting_planes.py``  adds rows and choices in turns, and reads the bound from their prices.
``choices.py``         solves the linear program.
``layouts.py``         lays the area out for each branch, as one of the next two.
``routed_area.py``     lists the ways along the routes, and finds the sector to branch at.
``meshed_area.py``     does without routes where they are very many, by ``mesh_losses.py``.
``dark_area.py``       holds the ways to feed each load, and turns a broken limit into a row.
``gates.py``           says what a branch closes, and which lines it relies on.
``shortcuts.py``       lets one way into each junction stand for all, by ``dominators.py``.
``loaded_routes.py``   runs the load flow of the ways that are in use.
``routes.py``          lays the ways out for the load flow, and ``route_tree.py`` joins them.
``steps.py``           gathers the lines of the area, both ways.
``situation.py``       says which area is meant.
=====================  =======================================================================
"""
