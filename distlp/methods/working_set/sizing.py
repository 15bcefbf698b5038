"""The size of a problem, and what follows from it for a working set."""

from dataclasses import dataclass

from distlp.options import Switch

LARGEST_FRACTION = 0.4
PER_ROW = 10
FEWEST_COLUMNS = 2000
"""Where rows are few, each lists more columns: a smaller set would hardly step faster."""
_LINE_BYTES, _ENTRY_BYTES, _LISTING_BYTES = 270, 90, 64


@dataclass(frozen=True)
class ProblemSize:
    rows: int
    cols: int
    nnz: int

    @property
    def first_per_row(self) -> int:
        return max(PER_ROW, FEWEST_COLUMNS // max(self.rows, 1))

    @property
    def largest_set(self) -> float:
        """Beyond so many columns, all of them do better."""
        return max(LARGEST_FRACTION * self.cols, FEWEST_COLUMNS)

    def bytes_for(self, columns: float, per_row: int, threads: int) -> float:
        """What a set of so many columns takes, with the lists from which it is chosen."""
        lists = self.rows * (_LINE_BYTES + _LISTING_BYTES * per_row * threads)
        return lists + columns * (_LINE_BYTES + _ENTRY_BYTES * self.nnz / max(self.cols, 1))

    @property
    def is_wide(self) -> bool:
        """Whether the first set is so small a part of the columns that the method is likely to pay."""
        return self.rows > 0 and self.rows * self.first_per_row <= self.cols / 5


def wants_working_set(switch: Switch, grid: tuple[int, int] | None, size: ProblemSize) -> bool:
    has_row_bands = grid is not None and grid[0] > 1
    return not has_row_bands and (switch == "on" or (switch == "auto" and size.is_wide))
