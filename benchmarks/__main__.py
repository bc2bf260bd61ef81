"""Run benchmarks, keep their figures in figures.json, and make the manual's tables from that file.

With no name it only makes the tables. `all` takes about an hour and a half on two cores.
"""

import argparse
import os
from pathlib import Path

from . import figures
from .catalogue import BENCHMARKS, measure
from .measuring import in_a_fresh_process


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"all, or any of: {' '.join(BENCHMARKS)}")
    parser.add_argument("--data", type=Path, help="the folder that holds nist/ and ctrp/")
    parser.add_argument("--dry", action="store_true", help="print the figures and keep none")
    options = parser.parse_args()
    names = list(BENCHMARKS) if options.names == ["all"] else options.names
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown benchmarks: {' '.join(unknown)}")
    if options.data:
        os.environ["BENCHMARK_DATA"] = str(options.data)
    elif needy := {"nist", "ctrp"} & set(names):
        parser.error(f"pass --data for {' and '.join(needy)}")

    for name in names:
        entry = figures.entry(in_a_fresh_process(measure, name))
        print(figures.as_markdown(name, entry), end="\n\n", flush=True)
        if not options.dry:
            figures.keep(name, entry)
    if not options.dry:
        for page in figures.PAGES:
            page.write_text(figures.with_tables(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
