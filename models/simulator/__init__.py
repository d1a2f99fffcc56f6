"""The compiled simulator finds what a plan is worth. Start at `engine.py`.

A *device* sits in one of three *places* on its line: upstream, in the middle or downstream. A set of places is written
as *place bits*. An existing device is *standing* in a stage if it is ready by then. The devices that are ready cut a
feeder into *sectors*, and the sector of a fault is *black* until the repair. A fault on a line whose only device is in
the middle is *spanning*, since it blackens the sectors on both sides.

A load's *worth* is what a restoration serves the most of: its kW, or under the objective cost what its outage costs.
An *entry* is a tie in one direction, from its *tail* into the faulted feeder. docs/restoration.md explains the rest.

Each part imports only those before it.

==============  ==========================================================================================
``grid``        lays the network out as arrays.
``sectors.py``  cuts a feeder into sectors by the devices that are ready in one stage.
``flow``        runs AC load flows, and turns one that fails into a linear limit.
``divisible``   bounds what comes back in one dark area, by a linear program.
``capacity``    bounds what ties can carry, from above and from below, whatever the plan.
``restoration`` finds the best restoration after one fault.
``objective``   adds up a feeder's faults, quickly, for the many plans that a search tries.
``plan``        scores one plan in full, and says who is off for how long.
==============  ==========================================================================================
"""
