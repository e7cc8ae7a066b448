"""What the logs of batch schedulers say of themselves: which rows are jobs, and when those began."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from stabilize.errors import ModelError, holding_warnings, quoted, warn
from stabilize.files.logs import columns
from stabilize.files.logs.times import TimeReader, Times
from stabilize.files.tables.sheets import Sheet, as_texts
from stabilize.files.tables.swf import is_swf
from stabilize.numerics.dense import Array

# Slurm's ids: 100 is a job, 100_7 one of an array, 100+1 one of a mixed job, and 100.batch or 100.0 a step.
_STEP = r"[0-9]+(?:[_+][0-9]+)?\..+"
_NAMED_STEP = r"\.(?:batch|extern)$|\.(?:b|ba|bat|batc|e|ex|ext|exte)\+$"
_CUT_BEFORE_STEP = r"[0-9]+(?:[_+][0-9]*)?\+"
_PARTS = ("2", "3", "4")  # SWF's status of a run that will be continued, or is the last of several
_INTERRUPTED = "(interrupted)"  # a column that marks the jobs which ran in parts
_SUMMED = ("run_time", "average_cpu_time_used")


def one_row_a_job(sheet: Sheet) -> Sheet:
    """Without Slurm's steps, and with each job of the Standard Workload Format in one piece."""
    return _without_parts(sheet) if is_swf(sheet) else _without_steps(sheet)


def _without_steps(sheet: Sheet) -> Sheet:
    column = columns.first_of(sheet, columns.JOB_IDS)
    if column is None or column.dtype.kind in "iu":
        return sheet
    ids = as_texts(column)
    if not sheet.headed and not ids.str.contains(_NAMED_STEP).any():
        return sheet
    if (cut := ids.str.fullmatch(_CUT_BEFORE_STEP).to_numpy(bool)).any():
        row = int(cut.argmax())
        raise ModelError(
            f"{sheet.place(row)}: the id {quoted(ids[row])} is cut short, so jobs cannot be told from their "
            "steps; export with `sacct --parsable2`"
        )
    steps = ids.str.fullmatch(_STEP).to_numpy(bool)
    # In other schedulers, 100.0 and 100.server are jobs, and there is no row 100.
    if not ids[steps].str.replace(r"\..*", "", regex=True).isin(ids[~steps]).any():
        return sheet
    first = int(steps.argmax())
    warn(
        f"{sheet.source}: {steps.sum():,} rows are steps within jobs, such as {quoted(ids[first])} at "
        f"{sheet.unit} {sheet.numbers[first]}, and were left out so that each job counts once"
    )
    return sheet.only(~steps)


def _without_parts(sheet: Sheet) -> Sheet:
    """A job that was preempted has a line for each run, and may have one for the whole as well."""
    cells = sheet.cells.copy()
    jobs, parts = cells["job_number"], cells["status"].isin(_PARTS)
    if not parts.any():
        return sheet
    only_parts = parts & ~jobs.isin(jobs[~parts])
    first_parts = only_parts & ~jobs.duplicated()
    by_job = jobs[only_parts]
    for field in cells.columns.intersection(_SUMMED):
        amounts = pd.to_numeric(cells.loc[only_parts, field], errors="coerce").astype(float)
        totals = (
            amounts.groupby(by_job).transform("sum").mask(amounts.isna().groupby(by_job).transform("any"))
        )
        cells.loc[only_parts, field] = as_texts(totals)
    cells.loc[only_parts, "status"] = (
        cells["status"][only_parts].groupby(by_job).transform("last").replace({"3": "1", "4": "0"})
    )
    # Such a job did not hold its servers in one stretch, so its start shows nothing of who ran beside it.
    interrupted = jobs.isin(jobs[parts]).to_numpy(bool)
    done = [
        f"{count:,} {what}"
        for count, what in [
            ((parts & ~only_parts).sum(), "were left out, as another line gives the whole job"),
            (only_parts.sum(), f"were added up to {first_parts.sum():,} jobs"),
        ]
        if count
    ]
    warn(f"{sheet.source}: lines with status 2 to 4 are parts of jobs; {', and '.join(done)}")
    cells[_INTERRUPTED] = np.where(interrupted, "yes", "")
    return replace(sheet, cells=cells).only((~parts | first_parts).to_numpy(bool))


def starts(reader: TimeReader, duration: str, clock: Times) -> Array | None:
    """When the jobs began, in seconds on the arrivals' clock, if ``duration`` names their running time."""
    sheet, found = reader.sheet, None
    column = columns.first_of(sheet, [columns.START])
    # The user did not ask for these columns, so a fault in them is not worth a word.
    with suppress(ModelError), holding_warnings():
        if is_swf(sheet) and (clock.label, duration) == ("submit_time", "run_time"):
            found = clock.values * clock.scale + reader.read(sheet.cells["wait_time"], None, "").values
            if _INTERRUPTED in sheet.cells:
                found = np.where(sheet.cells[_INTERRUPTED] == "", found, np.nan)
        elif duration.lower() in ("elapsed", "elapsedraw") and clock.dated and column is not None:
            start = reader.read(column, None, "").as_moments(None)
            found = start.seconds_on(clock) if start.dated else None
    return found if found is not None and np.isfinite(found).any() else None
