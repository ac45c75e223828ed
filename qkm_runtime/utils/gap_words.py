"""The ways in which a table says that a value is missing."""

_GAPS = frozenset(
    {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
    | {"..", "...", "…", ":"}  # as statistics offices write it
)


def is_missing(cell: object) -> bool:
    return isinstance(cell, str) and cell.lower() in _GAPS


def is_no_category(text: str) -> bool:
    """Whether it is a gap among categories, where None is one of them."""
    return is_missing(text) and text.lower() != "none"
