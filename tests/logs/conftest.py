import pytest

from stabilize.errors import holding_warnings
from stabilize.files.logs.reading import read_log


@pytest.fixture
def read(tmp_path):
    """Read a log from its text, a path or a frame. The warnings, joined, are left in `read.said`."""

    def read(log, time="at", duration="size_s", **options):
        if isinstance(log, str | bytes):
            (tmp_path / "log").write_bytes(log if isinstance(log, bytes) else log.encode())
            log = tmp_path / "log"
        with holding_warnings() as said:
            jobs = read_log(log, time=time, duration=duration, **options)
        read.said = "\n".join(said)
        return jobs

    return read
