"""The settings behind a result, in words."""

from switchopt import __version__
from switchopt.instances.errors import some
from switchopt.results.display import OBJECTIVE_WORDS
from switchopt.results.result import Result
from switchopt.results.wording import KIND_WORDS


def settings_in_words(result: Result) -> list[tuple[str, str]]:
    study, network, topology = result.study, result.network, result.network.topology
    catalogue = study.catalogue or network.catalogue
    items = [
        f"{item.name}: {KIND_WORDS[item.kind]}, {item.cost:,.10g}, {item.ready_h(True):g} h to operate"
        for item in catalogue
    ]
    new = "; ".join(items) or f"{KIND_WORDS[study.switch_kind]}, {study.new_switch_h:g} h to operate"
    levels = "; ".join(
        f"{100 * level.share:.3g}% of the year at {level.load_scale:g} times the load"
        + f" and {level.failure_scale:g} times the failures" * (level.failure_scale != 1)
        for level in network.levels
    )
    limit = (
        f"{result.k} devices" if result.k is not None else "none" if result.budget is None else f"{result.budget:,.10g}"
    )
    money = f"; {study.annuity:g} of the outlay counts each year" * (study.objective == "cost")
    rows = {
        "Network": f"{network.name}: {len(network.buses):,} buses, {len(topology.feeders):,} feeders, "
        f"{len(topology.ties):,} ties{'' if study.use_ties else ' (not used)'}, {network.customers:,} customers",
        "Load": f"{network.load_kw * study.load_scale:,.0f} kW at a load scale of {study.load_scale:g}"
        + f"; where no average is given, it is {study.load_factor:g} of that" * (study.load_factor != 1),
        "Load levels": levels or "one, all year",
        "Objective": f"the least {OBJECTIVE_WORDS[study.objective][0]}{money}",
        "Value of lost load": study.value_of_lost_load is not None
        and f"{study.value_of_lost_load:g} per kWh, where none is given",
        "Money per customer": bool(study.value_per_interruption or study.value_per_customer_hour)
        and (
            f"{study.value_per_interruption:g} for each interruption, and "
            f"{study.value_per_customer_hour:g} for each hour"
        ),
        "Target": result.target is not None and f"{result.target:,.10g}, at the least cost",
        "Budget": result.target is None and limit,
        "New devices": new,
        "Placement": "switches in the middle of a line"
        if study.placement == "middle"
        else "at the upstream end of a line",
        "Cost of a switch": study.switch_cost is not None
        and not catalogue
        and f"{study.switch_cost:,.10g}, where none is given",
        "Forced": some(study.force, 40),
        "Forbidden": some(study.forbid, 40),
        "Reclosers in series": study.max_in_series is not None and f"at most {study.max_in_series}",
        "Fuse saving": study.fuse_saving and "reclosers trip before the fuses below them",
        "Restoration": f"within every rating, with every bus above {study.v_min_pu:g} pu",
        "Momentary outages": f"up to {study.momentary_min:g} minutes; they count for MAIFI and not for SAIFI",
        "Model": "balanced flow, one fault at a time, no generators, and devices that never fail",
        "Method": f"{result.method}, seed {result.seed}",
        "Bound": result.bound_source,
        "Version": f"switchopt {__version__}, network fingerprint {network.fingerprint}",
    }
    return [(name, words) for name, words in rows.items() if isinstance(words, str) and words]
