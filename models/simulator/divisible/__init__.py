"""This package bounds what the ties can restore in one dark area, by a linear program in which load is divisible.

docs/restoration.md has the argument. From the top down:

==================  =======================================================================
``program.py``      adds rows and choices in turns, and reads the bound from their prices.
``choices.py``      solves the linear program.
``dark_area.py``    lists the ways to feed each load, and turns a broken limit into a row.
``routes.py``       lays those ways out as a tree for the load flow.
``mesh_losses.py``  bounds the losses where there are too many ways to list.
``situation.py``    says which area is meant.
==================  =======================================================================
"""
