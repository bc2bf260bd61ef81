"""Draw the manual's pictures from the examples on its pages. `make pictures` runs it."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

import conic_jax as cj
from conic_jax import plot

HERE = Path(__file__).parent


def example(page: str, last: str) -> dict:
    """The names that a page has defined, by the end of the first block that holds this text."""
    names: dict = {}
    for block in re.findall(r"```python\n(.*?)```", (HERE.parent / page).read_text("utf-8"), re.S):
        exec(block, names)
        if last in block:
            return names
    raise ValueError(f"No example of {page} holds {last!r}.")


def axes(columns: int) -> plt.Axes:
    size = (6.4, 4) if columns == 1 else (9, 3.8)
    return plt.subplots(1, columns, figsize=size, gridspec_kw={"wspace": 0.3})[1]


def save(name: str) -> None:
    plt.savefig(HERE / f"{name}.png", dpi=90, bbox_inches="tight")


def main() -> None:
    plot.fit(example("tutorial.md", "fit = ")["fit"], ax=axes(1))
    save("decay")

    plot.fit(example("how_to/models.md", "def glow")["fit"], ax=axes(1))
    save("components")

    fit, (left, right) = example("how_to/likelihoods.md", "def log_rate")["fit"], axes(2)
    plot.fit(fit, ax=left)
    plot.contour(fit, "signal", "width", ax=right)
    save("events")

    fits, (left, right) = example("how_to/many_curves.md", "axis=0")["fits"], axes(2)
    plt.colorbar(left.imshow(fits.params["rate"]), ax=left, label="rate")
    plot.fit(fits.member(4, 5), ax=right)
    save("cube")

    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    result, (left, right) = cj.minimize(rosenbrock, [-1.2, 1.0], history="x"), axes(2)
    plot.path(rosenbrock, result, ax=left)
    plot.convergence(result, ax=right)
    save("path")


if __name__ == "__main__":
    main()
