"""A batch of the scanner's records."""

from dataclasses import dataclass

from distlp.model.pieces import Floats, Indices
from distlp.storage.text.names import Bytes, Names


@dataclass(frozen=True)
class Records:
    """Views of buffers that the next scan overwrites."""

    text: Bytes
    line: Indices
    kind: Indices
    owner_start: Indices
    owner_end: Indices
    target: Indices
    """-1 for a column that is new, whose name is then given."""
    target_start: Indices
    target_end: Indices
    value: Floats

    def owners(self, names: Names) -> Indices:
        return names.number(self.text, self.owner_start, self.owner_end)
