"""The split by fault lets each fault choose its own restoration, and pay for the devices that it uses.

It closes any gap on networks of a few hundred buses. docs/split-by-fault.md has the argument. From the top down:

========================  ===================================================================================
``search.py``             branches on counts of devices, and ``rounding.py`` draws plans from its nodes.
``column_generation.py``  raises the bound of one node, by turns of the next two.
``master``                finds multipliers for the columns that are known, by a linear program.
``pricing``               finds the cheapest column of each scenario at those multipliers.
``pieces``                does that faster where no tie lies within the feeder.
========================  ===================================================================================
"""
