"""Plans on disk. Every format version that was ever released must keep opening here."""

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from switchopt.instances.errors import InputError, log, some
from switchopt.instances.files import PathLike, write_text
from switchopt.instances.formats.text import read_text
from switchopt.instances.network import Item, Network
from switchopt.instances.network.origin import READING, Origin
from switchopt.instances.question.problem import Problem
from switchopt.instances.question.study import Study, as_ids, check_number

FORMAT, VERSION = "switchopt-plan", 3
_SETTINGS_SINCE_2 = ("catalogue", "max_in_series", "fuse_saving", "load_factor")
_SETTINGS_SINCE_3 = ("value_per_interruption", "value_per_customer_hour")


@dataclass(frozen=True)
class SavedPlan:
    """`figures` is the result as it was when the plan was saved, with the keys of ``solve --json``."""

    switches: tuple[str, ...]
    study: Study
    k: int | None
    budget: float | None
    fingerprint: str
    figures: dict[str, Any]


def to_json(document: object) -> str:
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def read_json(path: Path, kind: str, newest_version: int) -> dict[str, Any]:
    text = read_text(path)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid JSON: {error}") from error
    if not isinstance(document, dict) or document.get("format") != kind:
        raise InputError(f"{path}: this is not a {kind} file")
    if document.get("format_version") not in range(1, newest_version + 1):
        version = document.get("format_version")
        raise InputError(f"{path}: format version {version!r} is unknown to this switchopt; upgrade it")
    return document


def settings_of(study: Study) -> dict[str, Any]:
    """For a file. Those that the first release lacks are left out at their defaults."""
    usual = asdict(Study())
    return {
        name: value
        for name, value in asdict(study).items()
        if name not in _SETTINGS_SINCE_2 + _SETTINGS_SINCE_3 or value != usual[name]
    }


def save_plan(path: PathLike, network: Network, study: Study, figures: dict[str, Any]) -> None:
    """In the oldest version that can hold it, so that earlier releases still open it."""
    settings = settings_of(study)
    version = 2 if study.objective == "saifi" or settings.keys() & _SETTINGS_SINCE_2 else 1
    version = 3 if settings.keys() & _SETTINGS_SINCE_3 else version
    header = {"format": FORMAT, "format_version": version, "fingerprint": network.fingerprint}
    header |= {"reading": READING}
    write_text(path, to_json(header | {"settings": settings} | figures))


def load_plan(path: PathLike, network: Network | None = None) -> SavedPlan:
    """A plan that `Result.save` wrote: its ``switches``, ``study``, ``k``, ``budget`` and ``figures``.

    Raises
    ------
    InputError
        If the file is damaged, or `network` is given and is not the one that the plan was made for.
    """
    document = read_json(Path(path), FORMAT, VERSION)
    try:
        switches = document["switches"]
        if not isinstance(switches, list):
            raise InputError("switches must be a list")
        for name in ("k", "budget"):
            if document.get(name) is not None:
                check_number(name, document[name], whole=name == "k")
        settings = {**document["settings"]}
        settings["catalogue"] = [Item(**item) for item in settings.get("catalogue", ())]
        study = Study(**settings)
        plan = SavedPlan(
            as_ids("switches", switches),
            study,
            document.get("k"),
            document.get("budget"),
            document["fingerprint"],
            document,
        )
    except KeyError as error:
        raise InputError(f"{path}: the plan has no {error}") from error
    except (TypeError, InputError) as error:
        raise InputError(f"{path}: the plan is damaged: {error}") from error
    if network is None or plan.fingerprint == network.fingerprint:
        return plan
    # An earlier reader may have made other data of the same file, which then has the same name at least.
    is_earlier = document.get("reading", 0) in range(READING) and document.get("network") == network.name
    if network._origin is None or not is_earlier:
        raise InputError(
            f"{path}: the plan was made for a network with other data than {network.name} has (the fingerprints "
            "differ); to use it all the same, give --ignore-fingerprint"
        )
    return _carried_over(path, plan, network, network._origin)


class _Renaming:
    """From the ids of places in an earlier reading of a file, `LINE[@BUS][:ITEM]`, to those that they have now."""

    def __init__(self, network: Network, study: Study, origin: Origin) -> None:
        self._origin, self._offered, self.gone = origin, defaultdict(list), list[str]()
        self._has_items = bool(study.catalogue or network.catalogue)
        for place in Problem(network, replace(study, objective="eens", force=(), forbid=())).places:
            self._offered[network.lines[place.line].id, place.item].append(place)

    def places(self, names: Sequence[str]) -> tuple[str, ...]:
        found = []
        for name in names:
            spot, _, item = name.rpartition(":") if self._has_items else (name, "", None)
            old_line, _, bus = (spot, "", "") if spot in self._origin.places else spot.rpartition("@")
            line, at = self._origin.places.get(old_line, ("", None))
            offered, at = self._offered[line, item], self._origin.buses.get(bus, at)
            found += [place.id for place in [place for place in offered if place.at == at] or offered][:1]
            self.gone += [] if offered else [name]
        return tuple(dict.fromkeys(found))

    def lines_or_places(self, names: Sequence[str]) -> tuple[str, ...]:
        lines = [self._origin.places[name][0] for name in names if name in self._origin.places]
        return (*dict.fromkeys(lines), *self.places([name for name in names if name not in self._origin.places]))


def _carried_over(path: PathLike, plan: SavedPlan, network: Network, origin: Origin) -> SavedPlan:
    """A plan that an earlier release saved for the same file, with the ids that its places have now."""
    from switchopt.results.evaluation import evaluate  # brings in numba

    renaming = _Renaming(network, plan.study, origin)
    study = replace(
        plan.study, force=renaming.places(plan.study.force), forbid=renaming.lines_or_places(plan.study.forbid)
    )
    plan = replace(plan, switches=renaming.places(plan.switches), study=study)
    saved_kwh, now_kwh = plan.figures.get("eens_kwh"), evaluate(network, plan.switches, study=study).eens_kwh
    value = f"its EENS is still {now_kwh:,.2f} kWh/yr"
    if isinstance(saved_kwh, (int, float)) and not math.isclose(saved_kwh, now_kwh, rel_tol=1e-9):
        value = f"its value has changed, from an EENS of {saved_kwh:,.2f} to {now_kwh:,.2f} kWh/yr"
    left_out = f"; {some(dict.fromkeys(renaming.gone))} has no place now, and is left out" * bool(renaming.gone)
    log.warning(
        f"{path}: the data or the reading of this file has changed since an earlier release saved the plan, "
        f"so solve again: {value}{left_out}"
    )
    return plan
