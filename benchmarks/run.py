"""Run the benchmarks, and print each figure beside its target. With --write, also fill the tables in the docs."""

import argparse
import compileall
import os
import platform
import re
import sys
import sysconfig
from importlib.metadata import version
from pathlib import Path

import bayes
import calculator
import chart
import compiled_peers
import coverage_of_limits
import degradation
import families
import floor
import gpu
import lots
import methods
import modes
import peers
import real_work
import regression
import repairs
import scaling
import units
import waiting
from measuring import Figure

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
BASELINES = Path(__file__).parent / "baselines"
_HEADER = ("| Figure | Measured | Target |", "| --- | ---: | --- |")


def machine() -> str:
    import jax

    device = "the CPU" if jax.default_backend() == "cpu" else jax.devices()[0].device_kind
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    wide = " with AVX-512" if info.exists() and "avx512f" in info.read_text() else ""
    return (
        f"On {os.cpu_count()} cores of {named[1] if named else platform.processor()}{wide}; Python "
        f"{platform.python_version()}; JAX {version('jax')} on {device}."
    )


def rounded(figure: Figure) -> str:
    return f"{float(f'{figure.value:.3g}'):,.10g}"


def line(figure: Figure) -> str:
    if figure.target is None:
        return f"| {figure.what} | {rounded(figure)} | |"
    bound = f"{'at least' if figure.target[0] == '>=' else 'at most'} {figure.target[1]:,g}"
    return f"| {figure.what} | {rounded(figure)} | {bound}{'' if figure.met else ': **missed**'} |"


def write(section: str, figures: list[Figure]) -> None:
    """The page is for users, so it has only some of the sections, and no targets."""
    if figures and (mark := f"<!-- {section} -->") in (page := PAGE.read_text()):
        before, _, after = page.split(mark)
        table = ["| Figure | Measured |", "| --- | ---: |", *(f"| {one.what} | {rounded(one)} |" for one in figures)]
        PAGE.write_text(mark.join([before, "\n".join(["\n", *table, "", machine(), "\n"]), after]))


def main() -> None:
    sections = {
        "whole-paper": lambda: waiting.whole_paper_figures(BASELINES),
        "real-work": lambda: real_work.figures(BASELINES),
        "commands": waiting.command_figures,
        "large-models": waiting.large_model_figures,
        "coverage": coverage_of_limits.figures,
        "sweeps": waiting.sweep_figures,
        "sharing": waiting.sharing_figures,
        "families": families.figures,
        "scaling": scaling.figures,
        "ranks": scaling.rank_figures,
        "peers": peers.figures,
        "units": units.figures,
        "modes": modes.figures,
        "repairs": repairs.figures,
        "lots": lots.figures,
        "degradation": lambda: degradation.figures(BASELINES),
        "degradation-coverage": degradation.coverage_figures,
        "calculator": calculator.figures,
        "bayes": lambda: bayes.figures(BASELINES),
        "methods": methods.figures,
        "papers": methods.paper_figures,
        "floor": floor.figures,
        "precision": scaling.precision_figures,
        "files": scaling.file_figures,
        "regression": lambda: regression.figures(BASELINES),
        "baselines": lambda: compiled_peers.figures(BASELINES),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*sections, "gpu"], help="run only these sections")
    parser.add_argument("--write", action="store_true", help="replace these sections' rows in docs/benchmarks.md")
    options = parser.parse_args()
    if "gpu" in (options.only or ()):
        sections["gpu"] = gpu.figures
        # This process only names the device, and must leave the card's memory to those that it starts.
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ["JAXCENS_CACHE"] = "off"
    # Some installers leave no bytecode. Imports then take three times as long, which distorts whole processes.
    for folder in (sysconfig.get_path("purelib"), PAGE.parents[1] / "jaxcens"):
        compileall.compile_dir(folder, quiet=2)
    figures = []
    for name, measure in sections.items():
        if name not in (options.only or sections):
            continue
        print(name, machine(), *_HEADER, sep="\n")
        own = []
        for figure in measure():
            own.append(figure)
            print(line(figure), flush=True)
        figures += own
        if options.write:
            write(name, own)
    if options.write and {"peers", "baselines"} <= set(options.only or sections):
        chart.draw(figures, PAGE.with_suffix(".png"))
    sys.exit(not all(figure.met for figure in figures))


if __name__ == "__main__":
    main()
