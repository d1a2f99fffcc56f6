"""This module bounds the load that ties can restore in each subtree, whatever the plan, by letting load be divided.

A bound for the subtree of a bus holds wherever the outage starts, as long as no bus from there down to the one above it
is fed. An *entry* is a tie in one direction. docs/mathematics.md has the argument.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from switchopt.models.simulator.capacity.joint_headroom import JointHeadroom
from switchopt.models.simulator.capacity.knapsack import DivisibleLoad
from switchopt.models.simulator.capacity.pieces import bound_pieces
from switchopt.models.simulator.flow.trees import flow_for
from switchopt.models.simulator.grid.records import Grid, Sizes
from switchopt.models.simulator.settings import SETTINGS

Sets = Sequence[np.ndarray] | np.ndarray  # of entries


class Ask(NamedTuple):
    """This asks how much load of one measure the `members` bring from live tails, if the `usable` ones may close."""

    members: np.ndarray
    usable: np.ndarray
    measure: int
    is_at_top: bool = False  # whether the outage starts at the very bus, and not anywhere above it
    is_black: bool = False  # whether the bus itself is off, so that no power passes it

    def is_within(self, other: "Ask") -> bool:
        """Return whether the other ask has all the entries and outages of this one."""
        has_no_more = (self.members <= other.members).all() and (self.usable <= other.usable).all()
        knows_no_less = self.is_at_top >= other.is_at_top and self.is_black >= other.is_black
        return bool(has_no_more) and self.measure == other.measure and knows_no_less


class Cap(NamedTuple):
    """A cap is a further bound for an ask."""

    ask: Ask
    most: np.ndarray  # by level and bus of the spine


class _KnapsackLines(NamedTuple):
    """So many kW of a subtree hold, for any density d, no more than d a kW plus what its buses have beyond d."""

    densities: np.ndarray
    beyond: np.ndarray  # by density and bus of the spine
    below_kw: np.ndarray

    def most_in(self, kw: np.ndarray) -> np.ndarray:
        """Return the most load in these kW, which go by level and bus of the spine."""
        return (self.densities[:, None, None] * np.minimum(kw, self.below_kw) + self.beyond[:, None, :]).min(axis=0)


class FeederSupply:
    """Sets of entries are masks over the feeder's entries. Arrays by bus start at the feeder's head."""

    def __init__(self, grid: Grid, feeder: int, piece_kw: np.ndarray, joint: JointHeadroom) -> None:
        span, levels = grid.feeders[feeder], len(grid.level_weights)
        self._feeder, self._first_entry, self._joint = feeder, span["entry_start"], joint
        own, buses = slice(span["entry_start"], span["entry_end"]), slice(span["start"], span["end"])
        self._loads, self.entries, self._caps = grid.loads[:, buses], grid.entries[own], list[Cap]()
        self._kw, ends = grid.buses["kw"][buses], grid.buses["end"][buses] - span["start"]
        self._lines: dict[int, _KnapsackLines] = {}  # by measure
        self._known_through_kw: dict[bytes, np.ndarray] = {}  # by set of entries, which stages share
        self._headroom_kw, self._piece_kw = grid.entry_headroom_kw[:levels, own], piece_kw[:levels, own]
        self._room_kw = grid.group_headroom_kw[:levels, span["group_start"] : span["group_end"]]

        def lies_below(buses: np.ndarray, tops: np.ndarray) -> np.ndarray:
            offsets = buses[:, None] - span["start"]
            return (tops <= offsets) & (offsets < ends[tops])

        # The spine is the buses with an entry below them. The other arrays go by entry and by bus of the spine.
        self.spine = np.flatnonzero(lies_below(self.entries["bus"], np.arange(len(ends))).any(axis=0))
        self._ends, self._parents = ends[self.spine], grid.buses["parent"][buses][self.spine]
        holds_bus, holds_tail = (lies_below(self.entries[end], self.spine) for end in ("bus", "tail"))
        self._enters, self._loops = holds_bus & ~holds_tail, holds_bus & holds_tail
        self.can_enter = self._enters.any(axis=1)
        # By entry, the lowest bus that has both its ends below it; -1 for a tie from elsewhere.
        self.meets_at = np.where(self._loops, self.spine, -1).max(axis=1, initial=-1)
        self._matters_if_dark = self._find_what_matters_if_dark(holds_tail & ~holds_bus)

    def _find_what_matters_if_dark(self, holds_only_tail: np.ndarray) -> np.ndarray:
        """Say by two entries whether the second can bring more than a cap knows, once the tail of the first is dark.

        The way down to the first one's bus is off, so its tail can be fed only by another tie into the tail's branch.
        And a cap is for live tails, while an outage from further up leaves more to the ties of the feeder's own group.
        """
        is_branch = holds_only_tail & (holds_only_tail.cumsum(axis=1) == 1)
        feeds_tail = (is_branch @ self._enters.T) & (self.entries["line"][:, None] != self.entries["line"])
        return feeds_tail | ((self._loops @ self._enters.T) & (self.entries["group"] == 0))

    @property
    def has_caps(self) -> bool:
        """Say whether programs have lowered any of its tables."""
        return bool(self._caps)

    def with_caps(self, caps: list[Cap]) -> "FeederSupply":
        """Return a supply whose tables keep these caps as well."""
        other = copy.copy(self)
        other._caps = self._caps + caps
        return other

    def anywhere(self, sets: Sets, usable: np.ndarray, measure: int, is_black: bool = False) -> np.ndarray:
        """Return for each set of entries, level and bus the most load that the set can restore below it.

        Ties within the feeder that are `usable` may pass the power on.
        """
        found = np.zeros((len(sets), len(self._room_kw), len(self._kw)))
        if not len(self.spine):
            return found
        lines, chained_kw = self._knapsack_lines(measure), self._chained_kw(usable)
        for table, members in zip(found, sets, strict=True):
            by_loops_kw = (chained_kw[:, members, None] * self._enters[members]).max(axis=1, initial=0)
            most = np.maximum(self.direct(Ask(members, usable, measure, False, is_black)), lines.most_in(by_loops_kw))
            table[:, self.spine] = most * self._enters[members].any(axis=0)
        return found

    def at_top(self, usable: np.ndarray, measure: int) -> np.ndarray:
        """Return for each level and bus the most load that comes back if the outage starts at that very bus.

        Every tie into its subtree then has a live tail, so that there are no chains.
        """
        found = np.zeros((len(self._room_kw), len(self._kw)))
        if len(self.spine):
            found[:, self.spine] = self.direct(Ask(usable, usable, measure, is_at_top=True))
        return found

    def direct(self, ask: Ask) -> np.ndarray:
        """Answer an ask, by level and bus of the spine."""
        has_loop = self._loops[ask.usable].any(axis=0)
        pieces_kw = np.where(has_loop, np.inf, self._summed(self._piece_kw, ask.members))
        most = self._knapsack_lines(ask.measure).most_in(np.minimum(self._through_kw(ask.members), pieces_kw))
        return np.minimum(most, self._capped(ask)) * self._enters[ask.members].any(axis=0)

    def _capped(self, ask: Ask) -> np.ndarray:
        """Return the least of the caps that hold for this ask.

        A cap for more entries of the feeder's own group knows only the outages that leave all their tails live.
        """
        most, is_own = np.full((len(self._room_kw), len(self.spine)), np.inf), self.entries["group"] == 0
        may_start_higher = self._enters[ask.members & is_own].any(axis=0) & (not ask.is_at_top)
        for cap in (cap for cap in self._caps if ask.is_within(cap.ask)):
            holds = ~(may_start_higher & self._enters[cap.ask.members & ~ask.members & is_own].any(axis=0))
            most[:, holds] = np.minimum(most, cap.most)[:, holds]
        return most

    def without_limits(self, sets: Sets, measure: int) -> np.ndarray:
        """Return for each set and bus the load of its subtree if one of the set's entries leads into it, or else 0."""
        found, below = np.zeros((len(sets), len(self._kw))), self.below(self._loads[measure])
        for table, members in zip(found, sets, strict=True):
            table[self.spine] = below * self._enters[members].any(axis=0)
        return found

    def enters(self, entries: np.ndarray) -> np.ndarray:
        """Return for each of these entries and each bus whether it leads into the bus's subtree from outside."""
        found = np.zeros((len(entries), len(self._kw)), bool)
        found[:, self.spine] = self._enters[entries]
        return found

    def highest_top(self, entries: np.ndarray) -> int:
        """Return the highest bus into whose subtree all these entries lead from outside."""
        return int(self.spine[self._enters[entries].all(axis=0).argmax()])

    def path_down(self, top: int, spot: int) -> np.ndarray:
        """Return the positions in the spine from the bus `top` down to this one."""
        return np.flatnonzero((top <= self.spine) & (self.spine <= self.spine[spot]) & (self.spine[spot] < self._ends))

    def below(self, values: np.ndarray) -> np.ndarray:
        """Sum the last axis over the subtrees of the spine."""
        before = np.concatenate([np.zeros((*values.shape[:-1], 1)), values.cumsum(axis=-1)], axis=-1)
        return before[..., self._ends] - before[..., self.spine]

    def beside(self, values: np.ndarray) -> np.ndarray:
        """Sum values of the spine over the branches that leave the way from the head down to each bus of it."""
        of_siblings = np.bincount(self._parents + 1, values)[self._parents + 1] - values
        changes = np.zeros(len(self._kw) + 1)
        np.subtract.at(changes, self._ends, of_siblings)
        changes[self.spine] += of_siblings
        return np.maximum(changes.cumsum()[self.spine], 0.0)

    def _knapsack_lines(self, measure: int) -> _KnapsackLines:
        if measure not in self._lines:
            loads, has_kw = self._loads[measure], self._kw > 0
            ratios = np.sort(loads[has_kw] / self._kw[has_kw]) if has_kw.any() else np.zeros(1)
            densities = np.unique([0.0, *ratios[np.linspace(0, len(ratios) - 1, SETTINGS.densities).astype(int)]])
            beyond = self.below(np.maximum(loads - densities[:, None] * self._kw, 0))
            self._lines[measure] = _KnapsackLines(densities, beyond, self.below(self._kw))
        return self._lines[measure]

    def _summed(self, by_entry_kw: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Sum, by level and bus, over those of these entries that lead into its subtree from outside."""
        return np.minimum(by_entry_kw[:, members], self._kw.sum()) @ self._enters[members]

    def _through_kw(self, members: np.ndarray) -> np.ndarray:
        """Return by level and bus the most that these entries can carry into its subtree from live tails."""
        if (key := members.tobytes()) not in self._known_through_kw:
            self._known_through_kw[key] = self._find_through_kw(members)
        return self._known_through_kw[key]

    def _find_through_kw(self, members: np.ndarray) -> np.ndarray:
        total = np.zeros((len(self._room_kw), len(self.spine)))
        is_internal = self.entries["is_internal"] > 0
        for group in np.unique(self.entries["group"][members]):
            own = members & (self.entries["group"] == group)
            own_kw = self._summed(self._headroom_kw, own & is_internal) + self._from_outside_kw(own & ~is_internal)
            total += np.minimum(own_kw, self._room_kw[:, group, None])
        return total

    def _from_outside_kw(self, members: np.ndarray) -> np.ndarray:
        """Return by level and bus the joint headroom of those of these entries that lead into its subtree."""
        found, enters = self._summed(self._headroom_kw, members), self._enters & members[:, None]
        counts = enters.sum(axis=0)
        # Subtrees are nested or apart, so the first of its entries and their number tell which ones a subtree has.
        labels = enters.argmax(axis=0) * (len(members) + 1) + counts
        for label in np.unique(labels[counts > 1]):
            is_alike = labels == label
            entries = self._first_entry + np.flatnonzero(enters[:, is_alike.argmax()])
            found[:, is_alike] = self._joint.by_level(self._feeder, tuple(entries.tolist()))[:, None]
        return found

    def _chained_kw(self, usable: np.ndarray) -> np.ndarray:
        """Return by level and entry the most that can come into its subtrees when its tail is dark."""
        through_kw = self._through_kw(usable)
        return (through_kw[:, None, :] * self._loops).max(axis=2) * self._matters_if_dark[:, usable].any(axis=1)


def find_supplies(grid: Grid, sizes: Sizes, stop: np.ndarray) -> list[FeederSupply]:
    """Return the supply of each feeder. Once `stop` is raised, the headroom stands in for the tighter bounds."""
    piece_kw, joint = grid.entry_headroom_kw.copy(), JointHeadroom(grid, sizes, stop)
    bound_pieces(piece_kw, flow_for(grid, sizes.nodes), DivisibleLoad.zeros(sizes.sectors), stop)
    return [FeederSupply(grid, feeder, piece_kw, joint) for feeder in range(len(grid.feeders))]
