"""The split by feeder puts a price on the budget, after which each feeder can be solved by itself.

It proves networks of many small feeders with one kind of switch. docs/split-by-feeder.md has the argument. A
*configuration* is a feeder's new switches, and a *column* is a configuration with its value. From the top down:

==================  =====================================================================================
``search.py``       finds good prices by column generation, and then lists all columns within the gap.
``master.py``       chooses one column for each feeder.
``tasks.py``        is what a worker is asked, and ``pricing.py`` answers for one feeder.
``enumeration.py``  runs branch and bound over its configurations.
``program.py``      bounds those by a dynamic program, with ``labels.py`` and ``restorable.py``.
``layout.py``       holds the arrays of a feeder.
==================  =====================================================================================
"""
