"""Plans on disk. Every format version that was ever released must keep opening here."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from switchopt.instances.errors import InputError
from switchopt.instances.files import PathLike, write_text
from switchopt.instances.formats.text import read_text
from switchopt.instances.network import Network
from switchopt.instances.question.study import Study, as_ids, check_number

FORMAT, VERSION = "switchopt-plan", 1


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


def save_plan(path: PathLike, network: Network, study: Study, figures: dict[str, Any]) -> None:
    header = {"format": FORMAT, "format_version": VERSION, "fingerprint": network.fingerprint}
    write_text(path, to_json(header | {"settings": asdict(study)} | figures))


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
        study = Study(**document["settings"])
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
    if network is not None and plan.fingerprint != network.fingerprint:
        raise InputError(
            f"{path}: the plan was made for a network with other data than {network.name} has (the fingerprints "
            "differ); to use it all the same, give --ignore-fingerprint"
        )
    return plan
