"""A campaign's folder. Records are appended as they come, so a kill loses only those under way."""

import json
import os
from pathlib import Path
from typing import Any

from switchopt.instances.errors import InputError
from switchopt.instances.files import PathLike, make_folder, read_bytes, write_text
from switchopt.results.plan_files import read_json, to_json

FORMAT, VERSION = "switchopt-benchmark", 1

Record = dict[str, Any]


class Store:
    """`settings` must match those that the folder was begun with; networks, k and methods may be added."""

    def __init__(self, folder: PathLike, settings: dict[str, Any]) -> None:
        self.folder = make_folder(folder)
        self._log, header = self.folder / "records.jsonl", self.folder / "campaign.json"
        settings = json.loads(json.dumps(settings))
        if header.exists():
            stored = read_json(header, FORMAT, VERSION).get("settings")
            if stored != settings:
                raise InputError(f"{self.folder} holds a campaign with other settings; choose another folder")
        elif any(not path.name.startswith(".") for path in self.folder.iterdir()):
            raise InputError(f"{self.folder} holds other files; choose an empty or a new folder")
        else:
            write_text(header, to_json({"format": FORMAT, "format_version": VERSION, "settings": settings}))
        self.records = self._load(self._log) if self._log.exists() else {}

    @staticmethod
    def settings_in(folder: PathLike) -> dict[str, Any]:
        """Empty if no campaign is there."""
        header = Path(folder, "campaign.json")
        stored = read_json(header, FORMAT, VERSION).get("settings") if header.exists() else None
        return stored if isinstance(stored, dict) else {}

    @staticmethod
    def _load(path: Path) -> dict[str, Record]:
        data = read_bytes(path)
        whole = data[: data.rfind(b"\n") + 1]
        records = {}
        for number, line in enumerate(whole.splitlines(), 1):
            try:
                record = json.loads(line)
                records[record["key"]] = record
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(f"{path}, row {number}: this record is damaged; delete the row to redo it") from error
        if len(whole) < len(data):  # a kill in mid-write
            os.truncate(path, len(whole))
        return records

    def add(self, key: str, record: Record) -> None:
        self.records[key] = {"key": key} | record
        try:
            with self._log.open("a", encoding="utf-8", newline="") as log:
                log.write(json.dumps(self.records[key]) + "\n")
        except OSError as error:
            raise InputError(f"{self._log}: cannot write it: {error.strerror}") from error
