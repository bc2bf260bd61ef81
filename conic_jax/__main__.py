"""The command line: `python -m conic_jax demo | solve | tables | benchmark`."""

import argparse
import sys
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from conic_jax._benchmark.printing import report
from conic_jax._benchmark.races import BATCHES
from conic_jax._solver.methods import BY_NAME, Method
from conic_jax.problems import _misra1a as misra1a

from . import ADCTR, DCTR, Conic, curve_fit, curve_fit_batch, minimize, problems

_METHODS: dict[str, Method] = {
    **BY_NAME,
    "adctr-printed": ADCTR.as_printed(),
    "dense": Conic("dense"),
    "limited": Conic("limited"),
    "exact": Conic("exact"),
}


def _table(**columns: Any) -> None:
    print(f"\n{'':4}" + "".join(f"{title.replace('_', ' '):>19}" for title in columns))
    for name, *values in zip(("b1", "b2"), *columns.values(), strict=True):
        print(f"{name:4}" + "".join(f"{value:19.11g}" for value in values))


def _demo(options: argparse.Namespace) -> int:
    data = (misra1a.PRESSURE, misra1a.VOLUME)
    fit = curve_fit(misra1a.model, *data, misra1a.START)
    print("NIST Misra1a: y = b1 (1 - exp(-b2 x)), from (500, 1e-4)")
    print(fit.report())
    _table(
        fitted=fit.params,
        certified=misra1a.CERTIFIED,
        error=fit.stderr,
        certified_error=misra1a.CERTIFIED_DEVIATION,
    )

    size = 10_000
    picks = np.random.default_rng(0).integers(14, size=(size, 14))
    x, y = (column[picks] for column in data)
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        fits = curve_fit_batch(misra1a.model, x, y, fit.params)
        converged = np.asarray(fits.success)
        seconds.append(time.perf_counter() - began)
    spread = np.std(np.asarray(fits.params)[converged], axis=0, ddof=1)
    print(
        f"\n{size:,} bootstrap resamples of the points: spread {spread[0]:.3g} and {spread[1]:.3g}"
    )
    print(f"converged: {converged.mean():.2%}")
    print(
        f"{size / seconds[1]:,.0f} fits per second on the {jax.default_backend().upper()} "
        f"(the first call, which compiles, took {seconds[0]:.1f} s)"
    )
    return 0 if fit.success else 1


def _solve(options: argparse.Namespace) -> int:
    problem = problems.get(options.problem)
    x0, method = problem.start(options.n), _METHODS[options.method]
    result = minimize(problem.fun, x0, method=method, gtol=options.gtol, maxiter=options.maxiter)
    print(f"Problem {problem.number}, {problem.name}, n = {x0.size}, method {options.method}")
    print(result)
    return 0 if result.success else 1


def _tables(options: argparse.Namespace) -> int:
    rows = problems.paper_rows()
    reported = {(row.table, row.method, row.problem, row.n): row for row in rows}
    print("Trial steps to |g| <= 1e-5. '-' failed within 5000 steps; blank is not in the paper.")
    print("'=' marks the rows that ADCTR reproduces exactly.")
    titles = ("DCTR paper", "DCTR ours", "ADCTR paper", "ADCTR ours", "Conic")
    for table in (2, 3):
        print(f"\nTable {table}\n{'problem':<30}{'n':>6}" + "".join(f"{t:>13}" for t in titles))
        for number, n in dict.fromkeys((row.problem, row.n) for row in rows if row.table == table):
            if options.max_n is not None and n > options.max_n:
                continue
            problem, cells = problems.get(number), []
            for method in (DCTR(), ADCTR(), Conic()):
                row = reported.get((table, type(method).__name__, number, n))
                if not isinstance(method, Conic):
                    cells.append("" if row is None else str(row.iterations or "-"))
                result = minimize(problem.fun, problem.start(n), method=method, gtol=1e-5)
                exact = row is not None and row.reproduced and row.iterations == int(result.nit)
                cells.append("= " * exact + str(int(result.nit)) if result.success else "-")
            label = f"{number:>2} {problem.name}"
            print(f"{label:<30}{n:>6}" + "".join(f"{cell:>13}" for cell in cells), flush=True)
    return 0


def _benchmark(options: argparse.Namespace) -> int:
    for line in report(options.batches, options.scale, options.float64):
        print(line, flush=True)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit code."""
    parser = argparse.ArgumentParser(prog="python -m conic_jax", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="{demo,solve,tables,benchmark}")
    commands.add_parser("demo", help="fit and bootstrap NIST's Misra1a").set_defaults(run=_demo)

    solve = commands.add_parser("solve", help="solve one of the paper's 16 problems")
    solve.add_argument("problem", help="a number from 1 to 16, or a name such as rosenbrock")
    solve.add_argument("-n", type=int, help="the number of variables (default: as in Table 2)")
    solve.add_argument("--method", choices=_METHODS, default="conic", type=str.lower)
    solve.add_argument("--gtol", type=float, help="stop at this norm of the gradient")
    solve.add_argument("--maxiter", type=int, help="the most trial steps (default: 5000)")
    solve.set_defaults(run=_solve)

    tables = commands.add_parser("tables", help="print the paper's Tables 2 and 3 beside ours")
    tables.add_argument("--max-n", type=int, help="leave out larger problems, which take minutes")
    tables.set_defaults(run=_tables)

    timing = commands.add_parser("benchmark", help="time batches on this device, beside peers")
    timing.add_argument("batches", nargs="*", help=f"any of: {' '.join(BATCHES)} (default: all)")
    timing.add_argument(
        "--scale", type=float, help="a factor on the sizes (default: 1 on a CPU, else 32)"
    )
    timing.add_argument("--float64", action="store_true", help="in place of float32")
    timing.set_defaults(run=_benchmark)

    options = parser.parse_args(argv)
    try:
        with jax.enable_x64(True):
            return options.run(options)
    except ValueError as error:
        parser.error(str(error))


if __name__ == "__main__":
    sys.exit(main())
