"""What a network remembers of the foreign file that it was read from."""

from dataclasses import dataclass
from typing import Any

# Raise this whenever a reader is corrected. A plan holds the number, and so can tell a new reading from new data.
READING = 3


@dataclass(frozen=True)
class Origin:
    """`places` maps the id that a line or switch has in the file to its line, and to its bus if it is at an end.

    `buses` maps each bus of the file to the one that it has become.
    """

    places: dict[str, tuple[str, str | None]]
    buses: dict[str, str]
    comparison: Any = None  # a `Comparison`, if the file holds a solution
