"""The options that say how a log is read. Each is a keyword of `files.logs.reading.read_log`."""

from pathlib import Path
from typing import Annotated

import typer

LogFile = Annotated[
    Path,
    typer.Argument(
        metavar="LOG",
        help="A job in each row: CSV, text, XLSX, Parquet, JSON or SWF, gzipped or not; - is a pipe.",
    ),
]
Time = Annotated[
    str, typer.Option("--time", metavar="COLUMN", help="When each job arrived: dates, or numbers.")
]
Duration = Annotated[
    str,
    typer.Option(
        "--duration",
        metavar="EXPRESSION",
        help='How long each job takes: a column, or arithmetic such as "tokens * 0.02" or "end - start".',
    ),
]
ClassColumn = Annotated[
    str | None, typer.Option("--class", metavar="COLUMN", help="Each job's class.  [default: one class]")
]
TimeUnit = Annotated[
    str | None,
    typer.Option(
        "--time-unit",
        metavar="UNIT",
        help="Of times that are numbers: ns, us, ms, s, min, h or d.  [default: the header's, or s]",
    ),
]
DurationUnit = Annotated[
    str | None, typer.Option("--duration-unit", metavar="UNIT", help="The same for durations.")
]
Date = Annotated[
    str | None,
    typer.Option("--date", metavar="COLUMN", help="The dates, if --time holds only the time of day."),
]
DateOrder = Annotated[
    str | None,
    typer.Option("--date-order", metavar="ORDER", help="dmy, mdy or ymd, for dates such as 01/02/2025."),
]
TimeZone = Annotated[
    str | None,
    typer.Option("--time-zone", metavar="NAME", help="Such as Europe/Berlin, for dates that name no zone."),
]
Where = Annotated[
    list[str] | None,
    typer.Option(
        "--where",
        metavar="CONDITION",
        help='Read only rows such as "state=done". Also !=, <, <=, >, >= and ~ (contains). May be repeated.',
    ),
]
Slots = Annotated[
    str | None,
    typer.Option("--slots", metavar="COLUMN", help="How many servers each job holds at once.  [default: 1]"),
]
