"""Binary heaps of jobs for a kernel, least key first, from which any job can be removed in O(log n).

`heaps` has a row of `ENTRY` for each heap. Entries start at 1, and the `job` of entry 0 is their number.
`places[job]` is where a job stands in the heap that holds it, so heaps that never share a job share one.
"""

import numpy as np

from stabilize.numerics.dense import Array
from stabilize.numerics.jit import helper

ENTRY = np.dtype([("key", "f8"), ("job", "i8")])


@helper
def push(heaps: Array, row: int, places: Array, key: float, job: int) -> None:
    heaps[row, 0]["job"] += 1
    _settle(heaps, row, places, heaps[row, 0]["job"], key, job)


@helper
def remove(heaps: Array, row: int, places: Array, job: int) -> None:
    last = heaps[row, 0]["job"]
    heaps[row, 0]["job"] = last - 1
    _settle(heaps, row, places, places[job], heaps[row, last]["key"], heaps[row, last]["job"])


@helper
def _settle(heaps: Array, row: int, places: Array, place: int, key: float, job: int) -> None:
    """Fill an empty place with this entry, moving it up or down as far as it must go."""
    size = heaps[row, 0]["job"]
    while 1 < place <= size:
        parent = place // 2
        if heaps[row, parent]["key"] <= key:
            break
        heaps[row, place]["key"] = heaps[row, parent]["key"]
        heaps[row, place]["job"] = heaps[row, parent]["job"]
        places[heaps[row, place]["job"]] = place
        place = parent
    while 2 * place <= size:
        child = 2 * place
        child += heaps[row, min(child + 1, size)]["key"] < heaps[row, child]["key"]
        if heaps[row, child]["key"] >= key:
            break
        heaps[row, place]["key"] = heaps[row, child]["key"]
        heaps[row, place]["job"] = heaps[row, child]["job"]
        places[heaps[row, place]["job"]] = place
        place = child
    heaps[row, place]["key"] = key
    heaps[row, place]["job"] = job
    places[job] = place
