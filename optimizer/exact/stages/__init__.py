"""The split by stage gives each stage of each feeder its own copy of the devices, and prices their agreement.

It bounds networks of a utility's size, and every question with a catalogue. docs/mathematics.md has the argument. From
the top down:

==================  ===============================================================================================
``search.py``       branches on counts of devices. ``plans.py`` and ``master.py`` make plans from its solutions.
``ascent.py``       raises the bound of one node, by the subgradient steps of ``multipliers.py`` and ``sharing.py``.
``relaxation.py``   solves the subproblems at given prices.
``program.py``      is the dynamic program for one subproblem, with ``cuts.py`` and ``labels.py``.
``builder.py``      makes the records of ``subproblems.py``, and ``caps.py`` tightens their tables.
==================  ===============================================================================================
"""
