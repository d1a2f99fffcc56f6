"""The compiled simulator finds what a plan is worth. Start at `engine.py`.

Each part imports only those before it.

==============  ==========================================================================================
``grid``        lays the network out as arrays.
``sectors.py``  cuts a feeder into sectors by the devices that are ready in one stage.
``flow``        runs AC load flows, and turns one that fails into a linear limit.
``capacity``    bounds what ties can carry, whatever the plan.
``restoration`` finds the best restoration after one fault.
``objective``   adds up a feeder's faults, quickly, for the many plans that a search tries.
``plan``        scores one plan in full, and says who is off for how long.
==============  ==========================================================================================
"""
