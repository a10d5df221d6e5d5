"""Writing files safely."""

import os
import uuid
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from ddml.errors import DataError

FilePath: TypeAlias = str | os.PathLike[str]


def write_atomically(path: FilePath, text: str) -> None:
    """The file is either as it was or complete, whenever the program stops."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Give a path to save to, such as 'fit.json', not a {type(path).__name__}.")
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".ddml-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise DataError(f"Cannot save to {path}: {error.strerror}. Check its folder and your rights there.") from None
    finally:
        if draft.exists():
            draft.unlink()


def csv_text(table: pd.DataFrame) -> str:
    """A spreadsheet would run text that starts like a formula, so such text gets an apostrophe."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value

    texts = {name: column.map(inert) for name, column in table.items() if column.dtype.kind not in "biuf"}
    return table.assign(**texts).rename(columns=inert).to_csv(index=False, lineterminator="\n")
