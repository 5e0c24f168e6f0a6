"""Time jaxhlcp's kernel and its JAX loop beside qpax, Moreau and Lemke's method, in one run."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np

from benchmarks import measure, problems
from benchmarks.problems import BATCHES, FAMILIES, Case
from benchmarks.solvers import SOLVERS

_LABELS = {"kernel": "jaxhlcp, CPU kernel", "loop": "jaxhlcp, JAX loop"}


class Row(NamedTuple):
    """One solver on one case. Times are in microseconds for each problem."""

    dtype: str
    family: str
    n: int
    solver: str
    value: float
    gradient: float | None
    residual: float
    compiling: float | None
    compiling_gradient: float | None
    megabytes: float


def compare(case: Case, dtype: type, names: list[str]) -> Iterator[Row]:
    """Run the solvers that can take this case."""
    runners = {name: runner for name in names if (runner := SOLVERS[name](case, dtype))}
    jobs = {(name, i): runner[i] for name, runner in runners.items() for i in (0, 1) if runner[i]}
    times = {key: 1e6 * time / case.batch for key, time in measure.fastest(jobs).items()}
    for name, runner in runners.items():
        yield Row(
            dtype.__name__,
            case.family,
            case.n,
            name,
            times[name, 0],
            times.get((name, 1)),
            float(problems.residual(case, *runner.value()).max()),
            *runner.compiling,
            runner.on_device or measure.peak_megabytes(runner.gradient or runner.value),
        )


def plot(rows: list[Row], path: Path) -> None:
    """Time against n, with a panel for each family, in the first precision that was run."""
    rows = [row for row in rows if row.dtype == rows[0].dtype and row.family in FAMILIES]
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
    titles = "positive definite", "not symmetric", "nearly singular"
    for axis, family, title in zip(axes, FAMILIES, titles, strict=True):
        for color, name in enumerate(SOLVERS):
            points = [(r.n, r.value) for r in rows if (r.family, r.solver) == (family, name)]
            if points:
                style = "o-" if name in _LABELS else ".--"
                label = _LABELS.get(name, name)
                axis.loglog(*zip(*points, strict=True), style, color=f"C{color}", label=label)
        axis.set(title=title, xlabel="n")
        axis.set_xticks(list(BATCHES), list(map(str, BATCHES)))
        axis.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        axis.grid(alpha=0.3)
    axes[0].set_ylabel(f"µs per problem, {rows[0].dtype}")
    axes[0].legend(fontsize=8)
    figure.savefig(path, dpi=110)


def _cases(arguments: argparse.Namespace, dtype: str) -> Iterator[Case]:
    # With a ridge of 1e-6, float32 could not tell the matrix from a singular one.
    ridge = 1e-6 if dtype == "float64" else 1e-3
    for family in arguments.families:
        if family in FAMILIES:
            yield from (problems.lcp(family, n, ridge=ridge) for n in arguments.sizes)
        else:
            yield problems.qp() if family == "QP" else problems.contact(arguments.contact)


def main() -> None:
    families = [*FAMILIES, "QP", "contact"]
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--sizes", nargs="+", type=int, choices=list(BATCHES), default=list(BATCHES))
    add("--families", nargs="+", choices=families, default=families)
    add("--dtypes", nargs="+", choices=["float64", "float32"], default=["float64", "float32"])
    add("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    add("--contact", type=Path, help="a .npz file with a contact problem's M and q")
    add("--plot", type=Path, default=Path("peers.png"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print(measure.hardware())
    measure.header(
        *("dtype", "family", "n", "solver", "µs", "µs with gradient", "worst residual"),
        *("compile, s", "with gradient, s", "peak MB"),
    )
    rows = []
    for dtype in arguments.dtypes:
        for case in _cases(arguments, dtype):
            for row in compare(case, getattr(np, dtype), arguments.solvers):
                measure.row(row)
                rows.append(row)
    if any(row.family in FAMILIES for row in rows):
        plot(rows, arguments.plot)


if __name__ == "__main__":
    main()
