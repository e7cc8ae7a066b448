"""Rows of numbers as a console or a spreadsheet shows them: with labels, in blocks of columns, or scaled."""

import re
from collections.abc import Callable
from typing import NoReturn

Refuse = Callable[[str], NoReturn]
Rows = list[list[str]]

NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# MATLAB's "1.0e+03 *" and Octave's "1.0000e-03  *", which scale every entry that follows.
SCALE = re.compile(r"1\.0+e([-+][0-9]{2,3}) *\*")
_COLUMNS = re.compile(r"Columns? ([0-9]{1,6})(?: (?:through|and|to) ([0-9]{1,6}))?:?")
_R_HEADER = re.compile(r"\[, ?([0-9]{1,6})\]")
_R_ROW = re.compile(r"\[[0-9]+,\]")
_R_POSITION = re.compile(r"\[([0-9]{1,9})\] +(?=[-.0-9])")
_CAPTION = re.compile(r"Diagonal Matrix|[0-9]+×[0-9]+(?: double)?")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+(?:,[0-9]+)?(?:[eE][-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
# A scaled entry with fewer digits than this has lost more than rounding a row to balance allows.
_ENOUGH_DIGITS = 3


def is_from_r(text: str) -> bool:
    return bool(_R_HEADER.match(text) or _R_POSITION.match(text))


def has_column_heading(text: str) -> bool:
    return bool(_COLUMNS.fullmatch(text.partition("\n")[0].strip())) and "\n" in text


def read_printout(text: str, refuse: Refuse, note: Callable[[str], None]) -> Rows:
    power = 0
    if scale := SCALE.match(text):
        power, text = int(scale[1]), text[scale.end() :]
    lines = [line for line in text.split("\n") if line.strip() and not _CAPTION.fullmatch(line.strip())]
    if _R_POSITION.match(text):
        return [_r_vector(lines, refuse)]
    rows = _without_labels(_side_by_side(lines, refuse))
    if any("," in entry for row in rows for entry in row):
        rows = _with_decimal_points(rows, refuse)
    if any(not entry for row in rows for entry in row):
        refuse("the matrix has an empty cell; write 0 in it")
    return _scaled(rows, power, refuse, note) if scale else rows


def _cells(line: str) -> list[str]:
    if "\t" in line.strip():
        return [cell.strip() for cell in line.strip().split("\t")]
    line = line.strip()
    if ";" in line:
        return [cell.strip() for cell in line.removesuffix(";").split(";")]
    if ", " in line or " " not in line:
        return [cell.strip() for cell in line.removesuffix(",").split(",")]
    return line.split()


def _side_by_side(lines: list[str], refuse: Refuse) -> Rows:
    """A matrix too wide for the console comes in blocks, each headed by the numbers of its columns."""
    blocks: list[tuple[range | None, Rows]] = []
    for line in lines:
        if heading := _COLUMNS.fullmatch(line.strip()) or _R_HEADER.match(line.strip()):
            numbers = re.findall("[0-9]+", heading.string)
            blocks.append((range(int(numbers[0][:6]), int(numbers[-1][:6]) + 1), []))
            continue
        if not blocks:
            blocks.append((None, []))
        label = _R_ROW.match(line.strip())
        blocks[-1][1].append(_cells(line.strip()[label.end() :] if label else line))
    if len(blocks) == 1 and blocks[0][0] is None:
        return blocks[0][1]
    rows: Rows = [[] for _ in blocks[0][1]] if blocks else []
    for columns, block in blocks:
        follows = columns is not None and rows and columns.start == len(rows[0]) + 1
        if not follows or len(block) != len(rows) or {len(row) for row in block} != {len(columns or ())}:
            refuse("the blocks of columns do not fit together; paste the whole matrix again")
        for row, more in zip(rows, block, strict=True):
            row += more
    return rows


def _r_vector(lines: list[str], refuse: Refuse) -> list[str]:
    entries: list[str] = []
    for line in map(str.strip, lines):
        position = _R_POSITION.match(line)
        if position is None or int(position[1]) != len(entries) + 1:
            refuse("the lines of the vector do not follow on; paste the whole vector again")
        entries += line[position.end() :].split()
    return entries


def _without_labels(rows: Rows) -> Rows:
    """A table whose first column repeats its header, as pandas, R and spreadsheets label the phases."""
    if len(rows) > 1 and rows[0] == [row[0] for row in rows[1:]] and len(rows[1]) == len(rows):
        return [row[1:] for row in rows[1:]]
    return rows


def _with_decimal_points(rows: Rows, refuse: Refuse) -> Rows:
    cells = [cell for row in rows for cell in row if cell]
    with_comma = [cell for cell in cells if "," in cell]
    if not all(map(_DECIMAL_COMMA.fullmatch, cells)) or all(map(_THOUSANDS.fullmatch, with_comma)):
        refuse("a comma may be a decimal mark or not; write decimal points, and no thousands separator")
    return [[cell.replace(",", ".") for cell in row] for row in rows]


def _scaled(rows: Rows, power: int, refuse: Refuse, note: Callable[[str], None]) -> Rows:
    """Scaled in decimal, so that 1.0e-03 * 0.7 is the number 0.0007 and a proof states it so."""
    entries = [entry for row in rows for entry in row]
    if not all(NUMBER.fullmatch(entry) and "e" not in entry.lower() for entry in entries):
        refuse("only plain decimals may follow a scale factor; paste the whole matrix again")
    # An exact zero is shown as 0, so 0.0000 stands for a number that is too small to show.
    faint = [entry for entry in entries if "." in entry and len(entry.lstrip("-+0.")) < _ENOUGH_DIGITS]
    if faint:
        note(
            f"the scale factor hides most digits of the entry {faint[0]}, which was read as shown; "
            "paste what mat2str prints instead"
        )
    return [[f"{entry}e{power}" for entry in row] for row in rows]
