"""This module runs HiGHS so that the clock is obeyed, although HiGHS looks at its own time limit only now and then."""

import threading

import highspy

from switchopt.models.clock import Clock

_LOOK_EVERY_S, _GRACE_S = 0.05, 0.2


def run_within(solver: highspy.Highs, clock: Clock) -> bool:
    """Run the solver, and return whether it has ended. If not, it is left to stop by itself and must not be read."""
    if clock.expired:
        return False
    solver.setOptionValue("time_limit", solver.getRunTime() + max(clock.remaining_s, 0.01))
    solver.cbMipInterrupt.subscribe(lambda event: event.interrupt(clock.expired))
    thread = threading.Thread(target=solver.run, daemon=True)
    thread.start()
    while thread.is_alive() and not clock.expired:
        thread.join(_LOOK_EVERY_S)
    thread.join(_GRACE_S)
    return not thread.is_alive()
