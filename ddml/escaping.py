"""Users' text, written so that a terminal, a spreadsheet, a browser or LaTeX shows it and does not obey it."""

import html
import re

# Control codes, line separators, the marks that reverse the direction of text, and a file name's undecodable bytes.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_LATEX = str.maketrans(
    {
        **{mark: "\\" + mark for mark in "#$%&_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def printable(text: str) -> str:
    """One line, with each control character spelled as Python would."""
    return _CONTROLS.sub(lambda control: ascii(control[0])[1:-1], text)


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def for_spreadsheet(text: str) -> str:
    """A spreadsheet would run text that starts like a formula, so such text gets an apostrophe."""
    return "'" * text.lstrip().startswith(tuple("=+-@")) + printable_lines(text)


def for_html(text: str) -> str:
    return html.escape(printable_lines(text))


def for_latex(text: str) -> str:
    return printable_lines(text).translate(_LATEX)
