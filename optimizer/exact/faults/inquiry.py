"""One worker's view of a node: the resources of the scenario in hand, and what it pays for each."""

import numpy as np

from switchopt.exact.faults.pieces.space import Pieces
from switchopt.exact.faults.pool import Pool
from switchopt.exact.faults.scenarios import DEVICE, LOWER_DEVICE, UPPER_DEVICE, Scenario, Split, resource_of
from switchopt.exact.limits import FREE, IN, OUT
from switchopt.instances.question.places import ANYWHERE, DOWNSTREAM, UPSTREAM
from switchopt.models.kernels import Bundle, Bytes, Floats, Ints, Key, Keys, Record, Records, inner_kernel
from switchopt.models.simulator.scratch import Sim


class Mark(Record):
    """Of a resource, for the scenario in hand."""

    price: float  # of its row
    grant: float  # see `wants`
    surcharge: float  # while further responses are sought
    has_row: int  # in the old pool
    row: int  # one more than its position in the new pool; 0 if it has none there


class Cursor(Record):
    """Positions in the new pool."""

    tolerance: float  # a response that is better by less than this share need not be found
    notable: float  # a scenario that gains this much from a search is searched again
    room: int  # for the responses of its searches
    steps: int  # for a restoration, beyond the least
    scenario: int
    written: int  # scenarios
    response: int
    row: int
    use: int
    suits_earlier: Key  # of the response in hand
    suits_later: Key
    listed: int  # resources of the response in hand
    searches: int  # if not, the pool is only brought in line with the node
    work: int
    share_address: int  # of `share_among_ties`


class Starts(Record):
    responses: int
    rows: int
    uses: int


class Inquiry(Bundle):
    sim: Sim
    pieces: Pieces
    split: Split
    states: Bytes  # by resource: OUT, FREE or IN
    rates: Floats  # by resource: its unclaimed price for each unit of a scenario's stake
    wants: Floats  # by resource: first their sum, and then the share of them that is granted
    is_tight: Bytes  # by resource: whether its providers have little slack left after those
    old: Pool
    old_starts: Records[Starts]  # by scenario
    new: Pool
    cursor: Records[Cursor]
    marks: Records[Mark]
    listed: Ints
    keys: Keys  # of the new responses of the scenario in hand
    carrying: Ints  # by sector: 1 if it is fed, plus 2 if the line above it carries power


@inner_kernel
def device_at(inquiry: Inquiry, scenario: Scenario, site: int, places: int) -> int:
    """The resource for a device in one of these places: -1 if an existing one is there, -2 if none can be."""
    grid = inquiry.sim.grid
    stage = grid.stages[scenario.stage]
    if site < len(grid.buses) and grid.stage_rows[stage.offset + site].standing & places:
        return -1
    if stage.speed < 0:
        return -2
    resource = resource_of(
        inquiry.split,
        stage.speed,
        UPPER_DEVICE if places == UPSTREAM else LOWER_DEVICE if places == DOWNSTREAM else DEVICE,
        site,
    )
    return resource if inquiry.states[resource] == FREE else -1 if inquiry.states[resource] == IN else -2


@inner_kernel
def price_of(inquiry: Inquiry, resource: int) -> float:
    if resource < 0:
        return 0.0 if resource == -1 else np.inf
    mark, stake = inquiry.marks[resource], inquiry.old.extents[inquiry.cursor[0].scenario].stake
    return mark.price + mark.grant + mark.surcharge + inquiry.rates[resource] * stake


@inner_kernel
def mark_rows(inquiry: Inquiry, present: bool) -> None:
    """Set or clear the prices of the rows of the scenario in hand."""
    index = inquiry.cursor[0].scenario
    for row in inquiry.old.rows[inquiry.old_starts[index].rows : inquiry.old_starts[index + 1].rows]:
        mark = inquiry.marks[row.resource]
        mark.price, mark.has_row = row.price * present, present


@inner_kernel
def list_resource(inquiry: Inquiry, resource: int) -> None:
    if resource >= 0:
        inquiry.listed[inquiry.cursor[0].listed] = resource
        inquiry.cursor[0].listed += 1


@inner_kernel
def list_old_response(inquiry: Inquiry, owner: int, position: int, use: int, highest: int, factor: float) -> float:
    """List its resources that are still to be paid. Returns its priced cost; infinite if the node rules it out."""
    cursor, response = inquiry.cursor[0], inquiry.old.responses[position]
    cursor.listed, priced = 0, factor * response.cost if response.top < 0 or response.top >= highest else np.inf
    for row in inquiry.old.uses[use : use + response.uses]:
        resource = inquiry.old.rows[inquiry.old_starts[owner].rows + row].resource
        if inquiry.states[resource] == FREE:
            list_resource(inquiry, resource)
            priced += price_of(inquiry, resource)
        elif inquiry.states[resource] == OUT:
            priced = np.inf
    return priced


@inner_kernel
def first_top(inquiry: Inquiry, scenario: Scenario) -> tuple[int, int, int]:
    """The lowest sector at which the outage can start, the resource for that, and the lowest black sector."""
    sim = inquiry.sim
    own = sim.sector_of[scenario.bus]
    if not scenario.on_line or sim.sectors[own].top != scenario.bus:
        return own, device_at(inquiry, scenario, sim.sectors[own].top, ANYWHERE), own
    shielded = device_at(inquiry, scenario, scenario.bus, DOWNSTREAM) > -2
    return own, device_at(inquiry, scenario, scenario.bus, UPSTREAM), -1 if shielded else own
