"""Write tables for LaTeX that need no package, and in which users' text stays text."""

import re
import unicodedata
from collections.abc import Sequence

from pylatexenc.latexencode import unicode_to_latex  # type: ignore[import-untyped]

from qkm_runtime.utils.escaping import escape_controls

# The ASCII characters that are markup, or that LaTeX's default font would draw as something else.
_ASCII = {
    **{character: "\\" + character for character in "#$%&_{}"},
    # These would be an argument of the \\ that ends the line before.
    **{character: "{" + character + "}" for character in "[*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
}
# The signs that LaTeX reads as they are.
_PLAIN_SIGNS = "\N{NO-BREAK SPACE}¡¢£¥§©ª¬®°±²³µ¶·¹º¼½¾¿×÷"
# The commands that LaTeX has with no package: an accent on a letter, and letters and signs.
_PLAIN_COMMAND = re.compile(
    r"""\\ ['`^"~=.uvHcr] (\{ ([A-Za-z] | \\i) \} | [A-Za-z] | \\i)
    | \\ (ss | o | O | l | L | ae | AE | oe | OE | i)
    | \\text (endash | emdash | ellipsis | euro)
    | \\textquote (left | right | dblleft | dblright)
    | \\ensuremath \{ \\ (
        alpha | beta | [gG]amma | [dD]elta | (var)?epsilon | zeta | eta | [tT]heta | iota | kappa
        | [lL]ambda | mu | nu | [xX]i | [pP]i | rho | [sS]igma | tau | upsilon | (var)?phi | Phi
        | chi | [pP]si | [oO]mega | pm | times | leq | geq | approx
    ) \}""",
    re.VERBOSE,
)


def escape_latex(text: str) -> str:
    r"""Return LaTeX that prints this text.

    A character that pdfLaTeX has no font for is left as it is for XeLaTeX and LuaLaTeX. pdfLaTeX
    prints its code point, so that the table still compiles.

    Examples:
        >>> print(escape_latex("50% of δ_1"))
        50\% of {\ensuremath{\delta}}\_1
    """
    text = unicodedata.normalize("NFC", escape_controls(text))
    escaped = "".join(map(_escape_character, text))
    # Two hyphens would be joined into a dash.
    return re.sub("-(?=-)", "-{}", escaped)


def _escape_character(character: str) -> str:
    if character.isascii() or character in _PLAIN_SIGNS:
        return _ASCII.get(character, character)
    command: str = unicode_to_latex(
        character, replacement_latex_protection="none", unknown_char_warning=False
    )
    if _PLAIN_COMMAND.fullmatch(command):
        return "{" + command + "}"
    return rf"{{\ifdefined\Umathchar {character}\else[U+{ord(character):04X}]\fi}}"


def latex_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], notes: Sequence[str], text_columns: int
) -> str:
    """Return a `tabular` environment. All its text must be LaTeX already.

    Args:
        header: The columns' titles.
        rows: The cells.
        notes: Lines of small print under the table.
        text_columns: How many of the first columns hold text. The others align right.
    """
    alignment = "l" * text_columns + "r" * (len(header) - text_columns)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", _line(header), r"\hline"]
    lines += map(_line, rows)
    lines.append(r"\hline")
    for note in notes:
        lines.append(_line([rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize {note}}}"]))
    lines.append(r"\end{tabular}")
    return "\n".join(lines) + "\n"


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"
