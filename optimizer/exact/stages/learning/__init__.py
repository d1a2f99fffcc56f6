"""This package finds the lessons of `lessons.py`, by holding the tree program's solutions against the simulator.

==================  ===========================================================================
``curriculum.py``   keeps all lessons of a search, and says which subproblems to study next.
``study.py``        solves a subproblem, and finds the sectors that it expects too much of.
``teacher.py``      makes a lesson of one such sector, which holds for as many plans as it can.
``cores.py``        finds the lines that lie well inside the solution's sectors.
``rays.py``         says in which order to allow further devices, and backs off where they help.
``trials.py``       bounds one restoration for all plans within a set of devices.
``notebook.py``     keeps the lessons during a study, without those that others imply.
``layout.py``       answers questions about a subproblem's feeder and its sites.
==================  ===========================================================================
"""
