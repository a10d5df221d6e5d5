"""Sections of a text report, each with the warnings and any refusal that arose in making it."""

import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ddml.errors import DdmlWarning, ModelError
from ddml.models.summary import WIDTH


@dataclass
class Section:
    heading: str
    blocks: list[str] = field(default_factory=list)

    def say(self, text: str) -> None:
        self.blocks.append(textwrap.fill(text, WIDTH, break_on_hyphens=False, break_long_words=False))

    def show(self, table: str) -> None:
        self.blocks.append(table)

    @contextmanager
    def attempt(self, refusal: str = "Not done") -> Iterator[None]:
        """Report a model's refusal here and go on. Warnings follow whatever was said."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DdmlWarning)
            try:
                yield
            except ModelError as error:
                self.say(f"{refusal}: {error}")
        for warning in caught:
            said = len(self.blocks)
            self.say(f"Warning: {warning.message}")
            if self.blocks[said] in self.blocks[:said]:
                self.blocks.pop()

    def __str__(self) -> str:
        return f"{self.heading}\n{'-' * len(self.heading)}\n" + "\n\n".join(self.blocks)
