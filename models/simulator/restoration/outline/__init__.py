"""This package finds good restorations where ties make too many routes to try. It bounds nothing.

It works on an *outline* of the dark area and its supplies, whose load flow is tens of times as quick as the
true one. docs/restoration.md has the method. From the top down:

================  ==========================================================================
``annealing.py``  decides which moves to keep, and when to check the best restoration.
``checks.py``     runs the true load flows, and corrects the outline's limits by them.
``moves.py``      changes a restoration, and then sheds and feeds sectors until it just fits.
``flow.py``       runs the outline's load flow, and says where there is room.
``builder.py``    draws the outline, in the ``records.py``.
================  ==========================================================================
"""
