"""What a record of a grid looks like, against which every other line is judged."""

from statistics import mode

from qkm_runtime.data.cells import is_number, is_word, unit_of
from qkm_runtime.data.dataset import Cell
from qkm_runtime.data.table import Line
from qkm_runtime.utils.gap_words import is_missing

SAMPLE_LINES = 200


class RecordShape:
    """The records' width and numeric columns, learnt from lines well below any title."""

    def __init__(self, grid: list[Line]) -> None:
        lines = [line for line in grid if not str(line.cells[0]).startswith("# ")][:SAMPLE_LINES]
        lines = [line for line in lines if line.numbers] or lines or grid
        # Numbered footnotes have one number each, and may outnumber the records.
        if len(richer := [line for line in lines if len(line.numbers) > 1]) > 2:
            lines = richer
        # Of two or three lines, the last may be the odd one; a tie goes to the wider.
        lines = lines[(len(lines) - 1) // 2 :]
        self.width = mode(sorted((line.width for line in lines), reverse=True))
        self.max_cells = max(len(line.cells) for line in lines)
        columns = zip(*(line.fitted(self.width).cells for line in lines), strict=True)
        self.numeric = {  # for each numeric column, whether it holds percentages
            column: "%" in map(unit_of, cells)
            for column, cells in enumerate(columns)
            if sum(map(is_number, cells)) >= max(1, sum(map(is_word, cells)))
        }

    def words(self, line: Line) -> list[Cell]:
        """The line's words where records have numbers. Above plain numbers, `95%` is one."""
        cells = line.fitted(self.width).cells
        return [
            cells[column]
            for column, percent in self.numeric.items()
            if is_word(cells[column]) or (not percent and unit_of(cells[column]) == "%")
        ]

    def count_numbers(self, line: Line) -> int:
        """How many numbers the line has where records have them."""
        cells = line.fitted(self.width).cells
        return sum(not is_missing(cells[i]) for i in self.numeric) - len(self.words(line))

    def is_complete(self, line: Line) -> bool:
        return 0 < len(self.numeric) == self.count_numbers(line)

    def is_wordy(self, line: Line) -> bool:
        """Whether it has only words where records have numbers, as names and units do."""
        return bool(self.words(line)) and not self.count_numbers(line) and not self.is_comment(line)

    def is_comment(self, line: Line) -> bool:
        first = str(line.cells[0])
        # "#N/A" and "#ff0000" can begin a record.
        if not first.startswith("#") or is_missing(first) or self.is_complete(line):
            return False
        has_numbers = self.count_numbers(line) > 0
        fits_a_record = line.width == self.width and not self.words(line)
        if first.startswith("# ") or first == "#":
            return not (has_numbers and fits_a_record)
        return not (has_numbers or fits_a_record)
