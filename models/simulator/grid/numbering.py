"""This module relates the positions in a network's file to the numbers in its grid."""

import numpy as np

from switchopt.instances.question.problem import Problem


class Numbering:
    """This numbers the buses, sources, sites and speeds of one problem."""

    def __init__(self, problem: Problem) -> None:
        topology = problem.network.topology
        self.order = np.array([bus for feeder in topology.feeders for bus in feeder], int)  # by bus: its file position
        self.index_of = np.full(len(problem.network.buses), -1)  # the inverse, with -1 for sources
        self.index_of[self.order] = np.arange(len(self.order))
        self.sources = np.flatnonzero(self.index_of < 0)
        self.source_index = {bus: index for index, bus in enumerate(self.sources.tolist())}
        self.line_ends = np.array(topology.line_ends, int).reshape(-1, 2)
        self.site_of = self.index_of[self.line_ends[:, 1]]  # by line of the file
        self.site_of[topology.ties] = len(self.order) + np.arange(len(topology.ties))
        self.speeds_h = sorted({candidate.ready_h for candidate in problem.candidates})
