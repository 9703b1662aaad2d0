"""The docs' chart of jaxcens's rate beside the other ways."""

from pathlib import Path

from matplotlib.figure import Figure as Canvas
from measuring import Figure


def draw(figures: list[Figure], path: Path) -> None:
    ratios = dict(sorted(((figure.peer, figure.value) for figure in figures if figure.peer), key=lambda pair: -pair[1]))
    canvas = Canvas((7, 0.45 * len(ratios) + 1.1), layout="constrained")
    ax = canvas.subplots()
    bars = ax.barh(list(ratios), list(ratios.values()), color="#0072B2", log=True)
    ax.bar_label(bars, [f"{float(f'{ratio:.2g}'):,g}" for ratio in ratios.values()], padding=3)
    ax.set(
        xlim=(1, 6 * max(ratios.values())),
        xlabel="jaxcens is this many times as fast",
        title="Simulating and fitting Weibull tests of 50 units",
    )
    ax.spines[["top", "right"]].set_visible(False)
    canvas.savefig(path, dpi=110)
