"""A grid to a table: titles and comments go, and every record gets the header's width."""

import re
from collections.abc import Iterator

from qkm_runtime.data.cells import is_number, is_word, quoted, to_text
from qkm_runtime.data.formats.header import RecordShape, find_start
from qkm_runtime.data.identifiers import counts_rows
from qkm_runtime.data.options import ReadOptions
from qkm_runtime.data.table import Grid, Line, Table, line_listing, row_unit
from qkm_runtime.errors import InputError


def find_table(grid: Grid, options: ReadOptions) -> Table:
    if not grid.lines:
        raise InputError(
            "there are no records" + (" after --skip-rows." if options.skip_rows else ".")
        )
    shape = RecordShape.of(grid)
    header, first = find_start(grid, shape, options)
    records = [line for line in grid.lines[first:] if not shape.is_comment(line)]
    if not records:
        raise InputError(
            "there is a header but there are no records."
            + (" --sheet chooses another sheet." if grid.delimiter is None else "")
        )
    notices = [*grid.notices, *_skipped(grid, header, records)]
    if header is None and options.header is None:
        place = line_listing(records[:1], grid.delimiter)
        notices.append(f"Found no header: {place} is a record. If it holds names, give --header.")
    if options.delimiter is None and options.decimal is None:
        notices += _whole_number_pairs(records, grid.delimiter)
    names = None if header is None else _names(header, records, grid.delimiter)
    width = _width(names, records, shape, grid.delimiter)
    notices += _short_lines(records, width, grid.delimiter, options)
    records = [Line(n, cells[:width] + ("",) * (width - len(cells))) for n, cells in records]
    return Table(names and names[:width], records, grid.delimiter, tuple(notices))


def _skipped(grid: Grid, header: Line | None, records: list[Line]) -> Iterator[str]:
    used = {line.number for line in records} | {header and header.number}
    if skipped := [line for line in grid.lines if line.number not in used]:
        start = next(cell for cell in skipped[0].cells if cell != "")
        yield (
            f"Skipped {line_listing(skipped, grid.delimiter)} as title or comment, "
            f"beginning {quoted(start)}."
        )


def _whole_number_pairs(records: list[Line], delimiter: str | None) -> Iterator[str]:
    """Lines like `1,5` are two columns of CSV, or one with decimal commas."""
    texts = (",".join(map(str, line.cells)) for line in records)
    if delimiter != "," or not all(re.fullmatch(r"[+-]?\d+,\d+", text) for text in texts):
        return
    for number, (whole, fraction) in records:
        if re.match(r"0\d", str(fraction)) or whole == "-0":
            raise InputError(
                f"line {number} is '{whole},{fraction}', which may be one number or two. "
                "Give --decimal ',' for one, or --delimiter ',' for two."
            )
    yield "Read two columns of whole numbers. If the commas are decimal, give --decimal ','."


def _names(header: Line, records: list[Line], delimiter: str | None) -> tuple[str, ...]:
    names = tuple(map(to_text, header.cells))
    # R, and a printed data frame, give the column of row names no cell in the header.
    # Between commas, one cell too many is more likely a number that lacks its quotes.
    if delimiter not in (None, ",") and all(line.width == len(names) + 1 for line in records):
        firsts = [line.cells[0] for line in records]
        if counts_rows(firsts) or all(map(is_word, firsts)):
            return ("", *names)
    return names


def _width(
    names: tuple[str, ...] | None, records: list[Line], shape: RecordShape, delimiter: str | None
) -> int:
    """The table's width without trailing separators. A record that overflows it is an error."""
    if names is not None:
        room = len(names)
    else:
        # A worksheet's rows are all equally long; of lines, believe the majority.
        lengths = sorted(len(line.cells) for line in records)
        room = max(shape.width, lengths[(len(lengths) - 1) // 2])
    for line in records:
        if len(line.cells) > room and line.width > room:
            raise InputError(
                f"{row_unit(delimiter)} {line.number} has {line.width} cells, but the table has "
                f"{room} columns. Quote cells that contain {delimiter!r}, or give --delimiter, "
                "or --skip-rows if a title was taken for the header."
            )
    return max(Line(0, names or ()).width, *(line.width for line in records))


def _short_lines(
    records: list[Line], width: int, delimiter: str | None, options: ReadOptions
) -> Iterator[str]:
    """Nothing tells which cell a short line lacks, so the user has to hear of it."""
    short = [line for line in records if len(line.cells) < width]
    if not short:
        return
    if delimiter == " " and not options.drop_missing and any(map(is_number, short[0].cells)):
        raise InputError(
            f"line {short[0].number} has {len(short[0].cells)} cells, but the table has {width} "
            "columns. Write NA for a missing value and quote text with spaces, "
            "or give --delimiter or --drop-missing."
        )
    yield f"Too few cells in {line_listing(short, delimiter)}: the last were taken as empty."
