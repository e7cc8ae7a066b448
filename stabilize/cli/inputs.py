"""The model files named on a command line, as one stream of records."""

from collections.abc import Callable, Iterator
from itertools import chain, filterfalse, islice
from pathlib import Path

import pandas as pd

from stabilize.cli.options import assignments
from stabilize.errors import ModelError, holding_warnings
from stabilize.files.models.reading import describe_record
from stabilize.files.models.records import records
from stabilize.files.text import is_stdin, readable
from stabilize.models.model import Model
from stabilize.screening.bulk import Stacks, Task, record_tasks


class Inputs:
    def __init__(self, paths: list[Path], settings: list[str] | None, discipline: str | None) -> None:
        if sum(map(is_stdin, paths)) > 1:
            raise ModelError("standard input can be read only once; give - once")
        for path in filterfalse(is_stdin, paths):
            with readable(path):
                path.stat()
        self.paths, self.settings, self.discipline = paths, assignments(settings), discipline
        self.options = {"set": self.settings, "discipline": discipline}
        stream = chain.from_iterable(map(records, paths))
        self._first = next(stream)
        self._records = chain([self._first], stream)

    def single(self) -> Model | None:
        """The model, if one file of one model was named. Bad input in it raises."""
        if len(self.paths) > 1 or self._first.unit:
            return None
        return describe_record(self._first, {}, self.discipline).with_parameters(self.settings)

    def tasks(self, work: Callable[[Stacks], pd.DataFrame], skip: int) -> Iterator[Task]:
        return record_tasks(islice(self._records, skip, None), self.settings, self.discipline, work)

    def count(self) -> int | None:
        if any(is_stdin(path) or not path.is_file() for path in self.paths):
            return None
        with holding_warnings():  # the run itself gives them
            return sum(1 for path in self.paths for _ in records(path))
