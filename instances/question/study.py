"""The settings that say what a plan means and how it is judged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal

from switchopt.instances.errors import InputError, NetworkError
from switchopt.instances.network import MANUAL_SWITCHING_H, Item
from switchopt.instances.network.checks import MAX_FIGURE, find_catalogue_flaws


@dataclass(frozen=True, kw_only=True)
class Study:
    """The model's settings. The defaults are the case of Benavides, Buriol and Ritt.

    Parameters
    ----------
    placement
        Where on its line a new switch sits. In the middle, a fault on that line blackens both sides.
    use_ties
        Whether ties may be used, and be given switches.
    v_min_pu
        The lowest voltage that a restoration may leave.
    load_scale
        A factor on every load.
    switch_kind, switching_h
        The kind of a new switch and its time: by default 0 h if remote, 1 h if manual.
    momentary_min
        An outage counts towards SAIFI if it lasts longer than this.
    objective
        What to minimise. ``cost`` is the interruption cost plus ``annuity`` times the cost of the switches.
    value_of_lost_load
        Per kWh, at buses that have no ``value_per_kwh``.
    switch_cost
        The cost of a switch on a line that has no ``cost`` of its own.
    force, forbid
        Switches that a plan must, or must not, hold. Forced ones count against the budget.
    catalogue
        What can be bought, in place of the network's own catalogue. Either takes the place of
        ``switch_kind``, ``switching_h`` and ``switch_cost``.
    max_in_series
        The most reclosers, existing and new, on any path from a source.
    fuse_saving
        Whether a recloser trips before a fuse below it.
    load_factor
        The average load as a share of ``p_kw``, at buses that have no ``average_kw``.
    value_per_interruption, value_per_customer_hour
        Money for each customer and sustained interruption, and for each customer and hour. Both add to the cost.

    Examples
    --------
    >>> Study(switch_kind="manual").new_switch_h
    1.0
    """

    placement: Literal["middle", "upstream"] = "middle"
    use_ties: bool = True
    v_min_pu: float = 0.9
    load_scale: float = 1.0
    switch_kind: Literal["remote", "manual"] = "remote"
    switching_h: float | None = None
    momentary_min: float = 5.0
    objective: Literal["eens", "saidi", "cost", "saifi"] = "eens"
    value_of_lost_load: float | None = None
    annuity: float = 1.0
    switch_cost: float | None = None
    force: Sequence[str] = ()
    forbid: Sequence[str] = ()
    catalogue: Sequence[Item] = ()
    max_in_series: int | None = None
    fuse_saving: bool = False
    load_factor: float = 1.0
    value_per_interruption: float = 0.0
    value_per_customer_hour: float = 0.0

    def __post_init__(self) -> None:
        check_choice("placement", self.placement, ("middle", "upstream"))
        check_choice("switch_kind", self.switch_kind, ("remote", "manual"))
        check_choice("objective", self.objective, ("eens", "saidi", "cost", "saifi"))
        check_choice("fuse_saving", self.fuse_saving, (True, False))
        check_number("load_factor", self.load_factor, most=1)
        if self.max_in_series is not None:
            check_number("max_in_series", self.max_in_series, whole=True)
        check_choice("use_ties", self.use_ties, (True, False))
        check_number("v_min_pu", self.v_min_pu, most=1.5)
        check_number("load_scale", self.load_scale, least=1e-6, most=1e6)
        for name in ("momentary_min", "annuity", "value_per_interruption", "value_per_customer_hour"):
            check_number(name, getattr(self, name))
        for name in ("switching_h", "value_of_lost_load", "switch_cost"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        if not isinstance(self.catalogue, (list, tuple)) or not all(isinstance(item, Item) for item in self.catalogue):
            raise InputError("catalogue must be a list of Item; load_catalogue reads one from a file")
        if flaws := find_catalogue_flaws(self.catalogue):
            raise NetworkError(flaws)
        object.__setattr__(self, "catalogue", tuple(self.catalogue))
        for name in ("force", "forbid"):
            object.__setattr__(self, name, as_ids(name, getattr(self, name)))

    @property
    def new_switch_h(self) -> float:
        if self.switching_h is not None:
            return self.switching_h
        return MANUAL_SWITCHING_H if self.switch_kind == "manual" else 0.0


def as_ids(name: str, ids: Sequence[str]) -> tuple[str, ...]:
    if isinstance(ids, str) or not all(isinstance(item, str) for item in ids):
        raise InputError(f"{name} must be a list of ids as text, not {ids!r}")
    return tuple(ids)


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}")


def check_number(name: str, value: float, least: float = 0, most: float = MAX_FIGURE, *, whole: bool = False) -> None:
    if not isinstance(value, (float, Real)) or not least <= value <= most:
        span = f"of at least {least:g}" if most >= MAX_FIGURE else f"from {least:g} to {most:g}"
        raise InputError(f"{name} must be a finite number {span}, not {value!r}")
    if whole and value != math.floor(value):
        raise InputError(f"{name} must be a whole number, not {value!r}")
