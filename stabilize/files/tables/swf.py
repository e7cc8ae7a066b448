"""The Standard Workload Format 2.2 (Chapin et al. 1999; Feitelson's Parallel Workloads Archive)."""

import re
from collections.abc import Iterator
from dataclasses import replace

from stabilize.errors import ModelError
from stabilize.files.tables import sheets
from stabilize.files.tables.sheets import Purpose, Row, Sheet

FIELDS = (
    "job_number",
    "submit_time",
    "wait_time",
    "run_time",
    "number_of_allocated_processors",
    "average_cpu_time_used",
    "used_memory",
    "requested_number_of_processors",
    "requested_time",
    "requested_memory",
    "status",
    "user_id",
    "group_id",
    "executable_number",
    "queue_number",
    "partition_number",
    "preceding_job_number",
    "think_time_from_preceding_job",
)
_LINE = re.compile(rf"\s*(?:-?[0-9.]+\s+){{{len(FIELDS) - 1}}}-?[0-9.]+\s*")


def looks_like_swf(top: list[str]) -> bool:
    first = next((line for line in top if line.strip() and not line.lstrip().startswith(";")), "")
    return "\t" not in first and _LINE.fullmatch(first) is not None


def is_swf(sheet: Sheet) -> bool:
    return sheet.header is FIELDS


def read_swf(lines: Iterator[str], source: str, purpose: Purpose) -> Sheet:
    def rows() -> Iterator[Row]:
        for number, line in enumerate(lines, 1):
            if cells := line.partition(";")[0].split():
                if len(cells) != len(FIELDS):
                    raise ModelError(
                        f"{source}, line {number}: has {len(cells)} fields, where the Standard Workload "
                        f"Format has {len(FIELDS)}; correct or remove the line"
                    )
                yield number, cells

    wanted = {name for i, name in enumerate(FIELDS) if purpose.named(sheets.position_label(i))}
    wanted |= {"job_number", "wait_time", "status"}  # they tell which lines are jobs, and when those began
    either = replace(purpose, named=lambda label: label in wanted or purpose.named(label))
    sheet = sheets.gather(source, rows(), list(FIELDS), either, "line", " ")
    cells = sheet.cells.mask(sheet.cells.isin(["-1", "-1.0", "-1.00"]), "")
    return replace(sheet, cells=cells, header=FIELDS, headed=False)
