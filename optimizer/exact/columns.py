"""This module defines the columns of the splits by stage and by feeder, from which their plans are put together."""

from dataclasses import dataclass

from switchopt.instances.question.problem import Plan


@dataclass(frozen=True)
class Column:
    """A column is a feeder's new switches, those on its ties included, and its value with them."""

    feeder: int
    switches: Plan
    value: float
    is_guess: bool = False  # whether that value is only a relaxation's
