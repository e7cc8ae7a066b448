"""python -m experiments [STUDY...] [--quick] [--seed S] --out DIR"""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

import stabilize

STUDIES = ("he-li", "random", "cost", "he", "gpr", "mixed", "foreground", "restarts", "regions")


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m experiments",
        description="Reproduce the papers' studies: tables as CSV, figures as PNG and PDF, and report.html.",
    )
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"{', '.join(STUDIES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small samples and short simulations")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="of all random draws (default 0)")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    options = parser.parse_intermixed_args(arguments)
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no study {', '.join(sorted(unknown))}; choose from {', '.join(STUDIES)}")
    if options.seed < 0:
        parser.error("--seed: give a whole number, 0 or more")
    options.studies = [name for name in STUDIES if name in (options.studies or STUDIES)]
    return options


def _run(studies: list[str], quick: bool, seed: int, out: Path) -> Path:
    from threadpoolctl import threadpool_limits

    from experiments.report import Report
    from experiments.studies.parts import Settings

    def show(step: str) -> None:
        print(f"{time.monotonic() - start:5.0f} s  [{number}/{len(studies)}] {name}: {step}", file=sys.stderr)

    start, report = time.monotonic(), Report(out, studies, quick, seed)
    for number, name in enumerate(studies, 1):  # noqa: B007 (`show` reads it)
        show("starting")
        module = import_module(f"experiments.studies.{name.replace('-', '_')}")
        report.begin(name, str(module.__doc__))
        # One BLAS thread keeps both the last digits and the timings from depending on the core count.
        with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
            warnings.simplefilter("always", stabilize.StabilizeWarning)
            for part in module.run(Settings(quick, seed, show)):
                show(f"wrote {report.add(part).name}")
        report.end([str(warning.message) for warning in caught])
    return report.write()


def main(arguments: Sequence[str] | None = None) -> int:
    options = _options(arguments)
    try:
        print(_run(options.studies, options.quick, options.seed, options.out))
    except (OSError, stabilize.StabilizeError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"Stopped. What was finished is in {options.out}, without a report.", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
