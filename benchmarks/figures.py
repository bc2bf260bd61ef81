"""The file of figures, and the manual's tables that are made from it.

A page marks the place of a benchmark's tables with `<!-- figures: NAME -->` and `<!-- end -->`.
"""

import json
import os
import re
from pathlib import Path

import jax

from .measuring import Table

FILE = Path(__file__).with_name("figures.json")
PAGES = sorted((FILE.parent.parent / "docs").rglob("*.md"))
PLACE = re.compile(r"<!-- figures: (\w+) -->\n.*?<!-- end -->", re.S)


def entry(tables: list[Table]) -> dict:
    """The tables, with what they were measured on."""
    import cpuinfo  # The tests read this module, and do not have the extra `benchmarks`.

    device = jax.devices()[0]
    processor = f"{os.cpu_count()} cores of an {cpuinfo.get_cpu_info()['brand_raw']}"
    machine = processor if device.platform == "cpu" else device.device_kind
    return {"machine": machine, "jax": jax.__version__, "tables": tables}


def read() -> dict[str, dict]:
    return json.loads(FILE.read_text("utf-8"))


def keep(name: str, entry: dict) -> None:
    text = json.dumps(read() | {name: entry}, indent=1, ensure_ascii=False)
    FILE.write_text(text + "\n", "utf-8")


def _lines(table: Table) -> str:
    rows = [table[0].keys(), ["---"] * len(table[0]), *(row.values() for row in table)]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def as_markdown(name: str, entry: dict) -> str:
    source = f"*`python -m benchmarks {name}`, on {entry['machine']} with JAX {entry['jax']}.*"
    return "\n\n".join([*map(_lines, entry["tables"]), source])


def with_tables(page: str) -> str:
    """The text of a page, with the file's figures in each place that it marks."""

    def filled(place: re.Match) -> str:
        name = place[1]
        return f"<!-- figures: {name} -->\n{as_markdown(name, read()[name])}\n<!-- end -->"

    return PLACE.sub(filled, page)
