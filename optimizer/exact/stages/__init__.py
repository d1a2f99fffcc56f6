"""The split by stage gives each stage of each feeder its own copy of the devices, and prices their agreement.

It bounds networks of a utility's size, and every question with a catalogue. docs/mathematics.md has the argument. From
the top down:

==================  ===============================================================================================
``search.py``       branches on ``mixes.py`` and on counts.
``planner.py``      makes plans by ``master.py``, of the columns that ``plans.py`` finds and ``appraisal.py`` values.
``review.py``       lets the simulator choose among their columns, and improve them by ``slides.py``.
``ascent.py``       raises the bound of one of the ``nodes.py``, by bursts of steps.
``steps.py``        improves the ``multipliers.py``, by ``blending.py`` the ``proposals.py`` of the subproblems.
``lists.py``        holds their copies, as many lists in two arrays.
``dials.py``        says how a blend moves the prices, and the shares in the regions of ``sharing.py``.
``learning``        finds ``lessons.py``, where the subproblems expect more to come back than the simulator finds.
``relaxation.py``   solves the subproblems at given prices.
``passes.py``       solves one, first with its mean tables and then with ``bands.py`` and lessons.
``program.py``      is the dynamic program of one pass, with ``labels.py``, ``cuts.py``, ``closed.py``.
``lesson_sets.py``  holds the bits by which a label knows the lessons that it has escaped.
``builder.py``      makes the records of ``subproblems.py``, with ``tie_tables.py`` and ``late_shedding.py``.
``contexts.py``     adds to them how far the labels at each vertex can differ.
``caps.py``         makes the tight ones, with ``settled.py``.
==================  ===============================================================================================
"""
