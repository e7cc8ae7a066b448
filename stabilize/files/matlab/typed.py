"""Matrices as text: typed as in MATLAB, or pasted from it, Octave, numpy, R, Mathematica or a spreadsheet."""

import re
from collections.abc import Callable

from stabilize.files.matlab.printouts import (
    NUMBER,
    SCALE,
    Refuse,
    Rows,
    has_column_heading,
    is_from_r,
    read_printout,
)

# "T =", "T <-", "Out[3]=" or "Out[3]:"
_ASSIGNMENT = re.compile(r"(?:[A-Za-z][\w.{}]*(?:\([:,0-9]*\))? *(?:=|<-)|Out\[[0-9]+\][=:])\s*")
_CALL = re.compile(r"(?:(?:np|numpy)\.)?(?:array|matrix)\((?=\s*\[)")
_NUMPY_KEYWORDS = re.compile(r",\s*(?:dtype=[\w.]+|shape=\([0-9, ]*\))")
_NUMPY_SCALAR = re.compile(r"np\.(?:float|int)[0-9]+\(([^()]*)\)")
_FACTOR = re.compile(rf"({NUMBER.pattern})\s*\.?\*\s*(?=\[)")
_OPENING = re.compile(rf"[\[{{]|c\(|{_ASSIGNMENT.pattern}|{_CALL.pattern}|{_FACTOR.pattern}")
_FRACTION = re.compile(rf"{NUMBER.pattern}(?:/[0-9]+)?")
_SPACED_THOUSANDS = re.compile(r"[-+]?[0-9]{1,3}(?: [0-9]{3})+(?:\.[0-9]*)?")
_OPERATOR = re.compile(r"[*^(]|[-+/]\s|\s/")
_CONTINUATION = re.compile(r"\.\.\.[ \t]*\n")
_ROWS_LEFT_OUT = re.compile(r"\] *\n *\.\.\.")
_FORM = 'write it as "[1 2; 3 4]"'


def _plain(text: str) -> str:
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n").strip()


def is_matrix_text(text: str) -> bool:
    """Whether this is for `parse_matrix`, and not one number or expression."""
    body = _plain(text)
    if _OPENING.match(body):
        return True
    if scale := SCALE.match(body):
        body = body[scale.end() :].strip()
    words = body.replace(", ", " ").split()
    if len(words) < 2 or _SPACED_THOUSANDS.fullmatch(body):
        return False
    laid_out = "\n" in body or "\t" in body
    if not all(map(_FRACTION.fullmatch, words)):
        # Labels or separators, unless it is arithmetic that runs over several lines.
        return laid_out and not _OPERATOR.search(body) and not all(word[0] in "-+" for word in words[1:])
    # "1 -0.3" is a difference, but "1.0000 -0.0000" shows round-off.
    is_sum = ", " not in body and all(word[0] in "-+" for word in words[1:])
    return laid_out or not is_sum or any(re.fullmatch(r"-0\.0+", word) for word in words)


def parse_matrix(
    text: str, refuse: Refuse, note: Callable[[str], None] = lambda _: None
) -> list[list[float | str]]:
    """The rows of "[-10 0; 0 -mu]", or of a matrix as a program prints it. Entries may be arithmetic.

    As in MATLAB, "1 - p" in square brackets is one entry and "1 -p" is two. ``note`` takes warnings.
    """
    body = _plain(text).removesuffix(";").rstrip()
    if name := _ASSIGNMENT.match(body):
        body = body[name.end() :]
    body = _NUMPY_SCALAR.sub(r"\1", _CONTINUATION.sub(" ", body))
    if "..." in body or "…" in body or _ROWS_LEFT_OUT.search(_plain(text)):
        refuse('the matrix was printed with entries left out ("..."); print it in full, and paste that')
    rows = _rows(body, refuse, note)
    if any(not entry or "[" in entry or "{" in entry for row in rows for entry in row):
        refuse(f"the matrix has an empty or bracketed entry; {_FORM}")
    return [[float(entry) if NUMBER.fullmatch(entry) else entry for entry in row] for row in rows]


def _rows(body: str, refuse: Refuse, note: Callable[[str], None]) -> Rows:
    if factor := _FACTOR.match(body):
        rows = _typed(_inside(body[factor.end() :], "]", refuse), refuse, note)
        return [[entry and f"{factor[1]}*({entry})" for entry in row] for row in rows]
    if call := _CALL.match(body):
        body = _NUMPY_KEYWORDS.sub("", _inside(body[call.end() - 1 :], ")", refuse))
        return _typed(" ".join(_inside(body, "]", refuse).split()), refuse, note)
    if body.startswith("c("):
        entries = _split(_inside(body[1:], ")", refuse), ",")
        if len(entries) > 1 or NUMBER.fullmatch(entries[0]):
            return [entries]
        refuse("c(...) with one entry may be a vector of R or a product; write c * (...), or leave c out")
    if body.startswith("{"):
        return _mathematica(_inside(body, "}", refuse))
    if body.startswith("[") and not is_from_r(body):
        return _typed(_inside(body, "]", refuse), refuse, note)
    return read_printout(body, refuse, note)


def _inside(body: str, closing: str, refuse: Refuse) -> str:
    if not body.endswith(closing):
        refuse(f'the matrix does not end in "{closing}"; {_FORM}')
    return body[1:-1].strip()


def _mathematica(body: str) -> Rows:
    """Only commas split entries, since a space there is a product. 1.5`16.*^-3 is 1.5e-3."""
    body = " ".join(re.sub(r"`[0-9.]*", "", body.replace("\\\n", "")).replace("*^", "e").split())
    nested = body.startswith("{") and body.endswith("}")
    return [_split(line, ",") for line in (re.split(r"\} ?, ?\{", body[1:-1]) if nested else [body])]


def _typed(body: str, refuse: Refuse, note: Callable[[str], None]) -> Rows:
    """What stands between square brackets."""
    # No program prints a scale factor without spaces round its star, or before a parameter.
    if (scale := SCALE.match(body)) and re.match(r"\S+ +\*\s+(?:[-+]?[0-9.]|Column.*\n)", body):
        rest = body[scale.end() :]
        if rest.startswith(("  ", "\n", " \n")) and not re.search("[,;]", rest):
            return read_printout(body, refuse, note)
        if len(entries := re.split(r"[\s,;]+", rest.strip())) > 1 and all(map(NUMBER.fullmatch, entries)):
            refuse(
                f'"{scale[0]}" scales every entry where MATLAB prints it, but only the first where it is '
                "typed; put it before the bracket, or write the first entry out"
            )
    if has_column_heading(body):
        return read_printout(body, refuse, note)
    if body.startswith("[") and body.endswith("]"):
        parts = re.split(r"\]\s*(?:[,;]\s*)?\[", body[1:-1])
        # Rows in brackets of their own may run over several lines.
        body = ";".join(part.replace("\n", " ") for part in parts) if len(parts) > 1 else parts[0]
    if re.search(r"\d,\d+[ \t]+[-+]?\d|\d[ \t]+[-+]?\d+,\d", body):
        refuse("entries are split by both spaces and commas; write decimal points, and use one separator")
    rows = [_entries(line) for line in re.split(r"[;\n]", body) if line.strip()]
    widths = [len(row) for row in rows]
    if ";" not in body and len(set(widths[:-1])) == 1 and widths[-1] < widths[0]:
        return [[entry for row in rows for entry in row]]  # a long vector, as numpy wraps it
    return rows


def _entries(line: str) -> list[str]:
    line = re.sub(r" ?([*/^,]) ?", r"\1", " ".join(line.split()))
    return _split(re.sub(r" ?([-+]) ", r"\1", line).removesuffix(","), " ,")


def _split(line: str, separators: str) -> list[str]:
    """At these characters, outside round brackets."""
    entries: list[list[str]] = [[]]
    depth = 0
    for piece in re.split(f"([{separators}()])", line):
        depth += (piece == "(") - (piece == ")")
        if piece and piece in separators and depth == 0:
            entries.append([])
        else:
            entries[-1].append(piece)
    return ["".join(entry).strip() for entry in entries]
