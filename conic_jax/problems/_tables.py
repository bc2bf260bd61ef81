"""The figures of Tables 2 and 3 in Zhu, Ni and Dang's paper."""

import csv
from importlib import resources
from typing import NamedTuple


class Row(NamedTuple):
    """One run that the paper reports. `iterations` is None if it used all 5000.

    `reproduced` marks the ADCTR rows that `ADCTR()` matches exactly.

    >>> from conic_jax import problems
    >>> row = problems.paper_rows()[0]
    >>> row.table, row.method, row.problem, row.n, row.iterations
    (2, 'ADCTR', 1, 2, 52)
    """

    table: int
    method: str
    problem: int
    n: int
    iterations: int | None
    gradients: int | None
    grad_norm: float | None
    reproduced: bool


def paper_rows() -> list[Row]:
    """Every row of the two tables.

    >>> from conic_jax import problems
    >>> len({(row.problem, row.n) for row in problems.paper_rows()})
    55
    """
    text = resources.files(__package__).joinpath("tables.csv").read_text()
    return [
        Row(
            int(row["table"]),
            row["method"],
            int(row["problem"]),
            int(row["n"]),
            int(row["iter"]) if row["iter"] else None,
            int(row["ng"]) if row["ng"] else None,
            float(row["gnorm"]) if row["gnorm"] else None,
            row["reproduced"] == "1",
        )
        for row in csv.DictReader(text.splitlines())
    ]
