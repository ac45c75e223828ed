"""The ways in which a table says that a value is missing."""

_GAP_WORDS = frozenset(
    {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
    | {"..", "...", "…", ":"}  # as statistics offices write it
)
# Any run of these, such as *** or ---, stands in for a number.
_FILLER_SYMBOLS = "*-–—−.…?"


def is_missing(cell: object) -> bool:
    """Return whether the cell is a gap in a column of numbers."""
    if not isinstance(cell, str):
        return False
    text = cell.lower()
    return text in _GAP_WORDS or text == "none" or not text.strip(_FILLER_SYMBOLS)


def is_missing_category(text: str) -> bool:
    """Return whether the text is a gap in a column of categories.

    Fewer cells are gaps there, since `None` and a rating of `***` are categories.
    """
    return text.lower() in _GAP_WORDS
