"""Run the benchmarks, and print each figure beside its target. With --write, also put them in the docs."""

import argparse
import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

import baselines
import chart
import floor
import methods
import peers
import scaling
from measuring import Figure

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
LIBRARIES = ("jax", "numba", "scipy", "lifelines", "surpyval", "reliability")


def machine() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {version(name)}" for name in LIBRARIES)
    return (
        f"Measured on {os.cpu_count()} cores of {named[1] if named else platform.processor()}; JAX back end "
        f"{jax.default_backend()}; Python {platform.python_version()}, {versions}."
    )


def line(figure: Figure) -> str:
    value = f"{float(f'{figure.value:.3g}'):,.10g}"
    if figure.target is None:
        return f"| {figure.what} | {value} | |"
    bound = f"{'at least' if figure.target[0] == '>=' else 'at most'} {figure.target[1]:,g}"
    return f"| {figure.what} | {value} | {bound}{'' if figure.met else ': **missed**'} |"


def main() -> None:
    sections = {"scaling": scaling.figures, "peers": peers.figures, "methods": methods.figures}
    sections |= {"papers": methods.paper_figures, "floor": floor.figures}
    sections |= {"precision": scaling.precision_figures, "files": scaling.file_figures}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baselines", type=Path, help="a folder with compiled_loop.py and survreg.R")
    parser.add_argument("--only", nargs="+", choices=[*sections, "baselines"], help="run only these sections")
    parser.add_argument("--write", action="store_true", help="replace the table and the chart of docs/benchmarks.md")
    options = parser.parse_args()
    if options.baselines:
        sections["baselines"] = lambda: baselines.figures(options.baselines)
    lines = [machine(), "", "| Figure | Measured | Target |", "| --- | ---: | --- |"]
    print(*lines, sep="\n")
    figures = []
    for name, measure in sections.items():
        for figure in measure() if name in (options.only or sections) else ():
            figures.append(figure)
            print(line(figure), flush=True)
    if options.write:
        chart.draw(figures, PAGE.with_suffix(".png"))
        before, _, after = PAGE.read_text().split("<!-- measured -->")
        table = "\n".join(["", *lines, *map(line, figures), ""])
        PAGE.write_text("<!-- measured -->".join([before, table, after]))
    sys.exit(not all(figure.met for figure in figures))


if __name__ == "__main__":
    main()
