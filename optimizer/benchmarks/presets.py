"""The benchmarks that are not campaigns: the table of bounds, and the speed ratios."""

from switchopt.api.solve import solve
from switchopt.benchmarks.campaign import Report
from switchopt.benchmarks.speed import measure_speed
from switchopt.benchmarks.store import Store
from switchopt.benchmarks.summary import Summary
from switchopt.instances.examples.published import find_data_file
from switchopt.instances.files import PathLike
from switchopt.instances.loading import load_network
from switchopt.instances.question.study import Study

_BOUND_CASES = {
    "b4": (15, 20),
    "r6": (15, 20),
    "bus_13_3.pos": (5,),
    "bus_29_1.pos": (5, 10),
    "bus_32_1.pos": (5, 10),
    "bus_83_11.pos": (15, 30),
    "bus_135_8.pos": (20, 40),
    "bus_201_3.pos": (20, 40),
    "bus_873_7.pos": (20, 100),
    "bus_10476_84.pos": (500,),
    "generated:10000": (500,),
    "R3.switch": (6, 13, 19, 26),
    "R4.switch": (18, 37, 56, 75),
    "R5.switch": (28, 57, 85, 114),
    "R6.switch": (40, 81, 122, 163),
    "R7.switch": (176, 352, 528, 704),
}


def run_preset(preset: str, folder: PathLike, time_limit_s: float, jobs: int, report: Report) -> Summary:
    store = Store(folder, {"preset": preset, "time_limit_s": time_limit_s, "jobs": jobs})
    summary = measure_speed(report) if preset == "speed" else _bounds(store, time_limit_s, jobs, report)
    summary.save(store.folder)
    return summary


def _bounds(store: Store, time_limit_s: float, jobs: int, report: Report) -> Summary:
    sources = {name: find_data_file(name) if "." in name else name for name in _BOUND_CASES}
    cases = [(name, k) for name, ks in _BOUND_CASES.items() for k in ks]
    rows = []
    for done, (name, k) in enumerate(cases):
        report(f"{name}, k = {k}", done, len(cases))
        if (key := f"{name}/{k}") not in store.records:
            study = Study(use_ties=False, placement="upstream") if name.endswith(".switch") else Study()
            result = solve(load_network(sources[name]), k, study=study, time_limit_s=time_limit_s, jobs=jobs)
            if result.interrupted:
                break
            figures = ("eens_kwh", "lower_bound_kwh", "gap", "status", "seconds")
            store.add(key, {"network": name, "k": k} | {figure: getattr(result, figure) for figure in figures})
        rows.append({column: value for column, value in store.records[key].items() if column != "key"})
    shown = [
        {
            "Network": row["network"],
            "k": row["k"],
            "Best EENS": f"{row['eens_kwh']:.2f}",
            "Lower bound": f"{row['lower_bound_kwh']:.2f}",
            "Gap": "optimal" if row["status"] == "optimal" else f"{row['gap']:.2%}",
            "s": f"{row['seconds']:.1f}",
        }
        for row in rows
    ]
    return Summary({"bounds": rows}, {"Best value, bound and gap": shown}, len(rows) == len(cases))
