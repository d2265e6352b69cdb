"""Learning curves: validation scores against steps, as CSV and as a picture."""

import csv
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

_COLOURS = {"ppo": "#0072b2", "sac": "#d55e00"}


@dataclass(frozen=True)
class Point:
    steps: int
    cpu_seconds: float
    cost: float
    success: float

    def __str__(self) -> str:
        return (
            f"{self.steps:,} steps, {self.cpu_seconds:,.0f} s of CPU: "
            f"validation cost {self.cost:,.2f}, success {self.success:.0%}"
        )


def write(path: Path, curve: Sequence[Point]) -> None:
    lines = [",".join(field.name for field in dataclasses.fields(Point))]
    lines += [f"{p.steps},{p.cpu_seconds},{p.cost:.6g},{p.success:.4g}" for p in curve]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def read(path: Path) -> list[Point]:
    _, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    return [Point(int(steps), *map(float, rest)) for steps, *rest in rows]


def plot(path: Path, curves: Mapping[str, Mapping[str, Sequence[Sequence[Point]]]]) -> None:
    """A column for each task, a colour for each algorithm and a line for each run."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogFormatter

    figure = Figure(figsize=(1.5 + 3.2 * len(curves), 5), layout="constrained")
    columns = figure.subplots(2, len(curves), sharex="col", squeeze=False).T
    for (costs, successes), (task, algorithms) in zip(columns, curves.items(), strict=True):
        for algorithm, runs in algorithms.items():
            for number, run in enumerate(runs):
                steps = [point.steps / 1e6 for point in run]
                style = {"color": _COLOURS[algorithm], "marker": ".", "markersize": 4, "lw": 1}
                label = None if number else algorithm.upper()
                costs.plot(steps, [point.cost for point in run], label=label, **style)
                successes.plot(steps, [100 * point.success for point in run], **style)
        costs.set(title=task, yscale="log", ylabel="validation cost")
        costs.yaxis.set_major_formatter(LogFormatter())
        costs.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
        successes.set(xlabel="million steps", ylabel="success (%)", ylim=(-3, 103))
        costs.legend(frameon=False)
        for axes in (costs, successes):
            axes.grid(alpha=0.25)
    figure.savefig(path, dpi=110)
