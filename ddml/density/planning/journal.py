"""The file of a power study: a line of settings, and then a line of JSON for each finished study."""

import json
import os
from pathlib import Path
from typing import Any

from ddml.data.files import POWER_STUDY, FilePath, checked_output, write_atomically
from ddml.density.planning.studies import Plan
from ddml.errors import DataError, DataWarning, warn

_HEADER = {"format": "ddml power", "version": 1}


class Journal:
    """Without a file, it only remembers. Without a seed of the user's, the file's own is taken."""

    def __init__(self, file: FilePath | None, settings: dict[str, Any], *, has_seed: bool) -> None:
        self.file, self.settings = file, settings
        self.outcomes: dict[tuple[Plan, int], bool | None] = {}
        if file is None:
            return
        self.file = checked_output(file, POWER_STUDY)
        if self.file.is_file() and self.file.stat().st_size:
            self._resume(self.file, has_seed)
        else:
            write_atomically(file, json.dumps(_HEADER | {"settings": settings}) + "\n")

    def add(self, task: tuple[Plan, int], rejects: bool | None) -> None:
        self.outcomes[task] = rejects
        if self.file is None:
            return
        try:
            with open(self.file, "a", encoding="ascii") as file:
                file.write(json.dumps({"plan": task[0]._asdict(), "set": task[1], "rejects": rejects}) + "\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            warn(
                f"Cannot add to {self.file}: {error.strerror}. The study goes on, but the file will lack the rest of "
                "it, so keep the results that are returned.",
                DataWarning,
            )
            self.file = None

    def _resume(self, path: Path, has_seed: bool) -> None:
        *lines, torn = path.read_bytes().split(b"\n")
        try:
            header, *rows = map(json.loads, lines)
            if {key: header[key] for key in _HEADER} != _HEADER:
                raise ValueError
            stored = {name: header["settings"][name] for name in self.settings}
            self.outcomes = {(Plan(**row["plan"]), row["set"]): row["rejects"] for row in rows}
        except (ValueError, KeyError, TypeError):
            raise DataError(f"{path} is no power study that this ddml can resume. Name a new file.") from None
        for name, value in self.settings.items():
            if stored[name] != value and (name != "entropy" or has_seed):
                shown = "seed" if name == "entropy" else name
                raise DataError(f"{path} was made with another {shown}. Use the same, or name a new file.")
        self.settings = stored
        # A line without its end was cut off while it was written.
        os.truncate(path, path.stat().st_size - len(torn))
