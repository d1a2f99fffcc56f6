"""This module steps from the best multipliers so far, the *centre*, to a *trial* with a better forecast.

It is a proximal bundle method. A trial that turns out worse leaves the centre where it is, but adds the proposals that
the forecast has lacked.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from switchopt.exact.stages.blending import Blending, Pull, improve_blend
from switchopt.exact.stages.dials import PriceDials, Pulls, ShareDials
from switchopt.exact.stages.lists import Lists
from switchopt.exact.stages.multipliers import Multipliers
from switchopt.exact.stages.proposals import Proposals
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.sharing import Sharing

_ROUNDING = 1e-7  # as a share of a value
_PULLS_PER_WORK = 4  # A sweep looks at this many pulls in the time of one unit of the tree program's work.


class Trial(NamedTuple):
    multipliers: Multipliers
    hope: float  # their forecast before they are tried
    work: int


@dataclass(frozen=True)
class Centre:
    multipliers: Multipliers
    proposals: Proposals
    reach: float  # how far the shares move for a given pull
    steps: int = 0
    doubt: float = np.inf  # what the last step has hoped to gain, plus what it has lost

    def moved_to(self, multipliers: Multipliers) -> "Centre":
        """Return the centre of a child, which starts with what is known here."""
        return Centre(multipliers, self.proposals, self.reach)

    def forecast(self, sharing: Sharing, multipliers: Multipliers | None = None) -> float:
        """Return a value that the bound cannot exceed at these multipliers, or else at its own."""
        own = multipliers or self.multipliers
        return float(self.proposals.least(own.copy_prices(sharing)).sum()) + own.constant(sharing)

    def use(self, sharing: Sharing) -> np.ndarray:
        """Return how much of each candidate the blend holds."""
        return self.multipliers.use(sharing, self.proposals.use(len(sharing.candidate_of)))

    def before_trial(self, sharing: Sharing) -> tuple["Centre", Trial]:
        """Find a new blend, and the multipliers to try. They are its own if some subproblem has no proposal."""
        proposals = self.proposals.for_step(self.multipliers.copy_prices(sharing))
        centre = replace(self, proposals=proposals, steps=self.steps + 1)
        if not proposals.is_complete:
            return centre, Trial(self.multipliers, np.inf, 0)
        by_price = PriceDials(self.multipliers, sharing, self.reach, centre.use(sharing), proposals.value)
        by_share = ShareDials(self.multipliers, sharing, self.reach, first_dial=len(by_price.fixed_pulls))
        blending = _blending_for(centre, sharing, by_price, by_share)
        work = improve_blend(blending) * (len(blending.pulls) + len(blending.held)) // _PULLS_PER_WORK
        multipliers = replace(by_price.turned(blending.totals), shares=by_share.turned(blending.totals))
        trial = Trial(multipliers, centre.forecast(sharing, multipliers), work)
        return replace(centre, proposals=proposals.blended(blending.weights)), trial

    def after_trial(self, sharing: Sharing, trial: Trial) -> "Centre":
        """Move to a trial whose solution is among the proposals, if it is better, and adapt the reach."""
        if trial.hope == np.inf:
            return replace(self, doubt=np.inf)
        here = self.forecast(sharing)
        gain, hoped_gain = self.forecast(sharing, trial.multipliers) - here, trial.hope - here
        reach, doubt = self.reach, max(hoped_gain, 0) + max(-gain, 0)
        if gain < SETTINGS.bad_step * hoped_gain:
            reach = max(reach * SETTINGS.reach_decay, SETTINGS.least_reach)
        elif gain > max(SETTINGS.good_step * hoped_gain, _ROUNDING * abs(here)):
            # Nothing has held this step back but its reach, so there is no telling what a longer one gains.
            reach, doubt = min(reach * SETTINGS.reach_growth, SETTINGS.most_reach), np.inf
        best = trial.multipliers if gain > 0 else self.multipliers
        return replace(self, multipliers=best, reach=reach, doubt=doubt)


def _blending_for(centre: Centre, sharing: Sharing, by_price: PriceDials, by_share: ShareDials) -> Blending:
    """Lay out the program for the copies that some proposal holds, their siblings, and the prices nearest to zero."""
    proposals, subproblems = centre.proposals, np.arange(centre.proposals.subproblems + 1)
    candidates = np.unique(sharing.candidate_of[proposals.copies.members])
    copies = np.sort(sharing.copies_by_candidate.taken(candidates).members)
    cheapest, price_rooms = by_price.nearest_to_zero()
    shares = np.append(centre.multipliers.shares[copies], np.ones(len(cheapest)))
    at_prices = by_price.pulls(np.append(sharing.candidate_of[copies], cheapest), shares)
    mixed = Pulls(*map(np.concatenate, zip(at_prices, by_share.pulls(copies), strict=True)))
    by_copy, pulls = Lists.of(np.arange(len(mixed.owners)), mixed.owners, len(shares)), Pull.zeros(len(mixed.owners))
    pulls["dial"], pulls["strength"] = mixed.dials[by_copy.members], mixed.strengths[by_copy.members]
    totals = np.append(by_price.fixed_pulls, np.zeros(len(sharing.region_scales)))
    return Blending(
        first_proposals=np.searchsorted(proposals.rows["subproblem"], subproblems),
        first_copies=np.searchsorted(sharing.subproblem_of[copies], subproblems),
        values=proposals.priced(centre.multipliers.copy_prices(sharing)),
        weights=proposals.rows["weight"].copy(),
        first_held=proposals.copies.starts,
        held=np.searchsorted(copies, proposals.copies.members),
        first_pulls=by_copy.starts,
        pulls=pulls,
        rooms=np.append(by_share.rooms(copies), price_rooms),
        spares=np.zeros(len(shares)),
        totals=totals,
        least_turns=by_price.least_turns,
        most_turns=by_price.most_turns,
        rises=np.zeros(len(shares)),
        changes=np.zeros(len(copies)),
        change_totals=np.zeros(len(totals)),
    )
