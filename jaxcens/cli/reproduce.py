from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxcens.cli.common import Json, print_json, tell
from jaxcens.papers import PAPERS
from jaxcens.support import textfile
from jaxcens.support.errors import InputError
from jaxcens.support.tables import FORMAT


def _copy(files: list[Path], folder: Path) -> None:
    targets = {folder / f"{file.parent.name}-{file.name}": file for file in files}
    for target in targets:
        if target.exists():
            raise InputError(f"{target} is already there. Move it, or choose another folder.")
    for target, file in targets.items():
        with textfile.atomic_file(target) as copy:
            copy.write(file.read_text("utf-8"))
        print(target)


def reproduce(
    paper: Annotated[str | None, Argument(metavar="[PAPER]", help=f"{', '.join(PAPERS)}. All by default.")] = None,
    replicates: Annotated[int | None, Option(metavar="N", help="Use this many, not the paper's own number.")] = None,
    summary: Annotated[bool, Option("--summary", help="Only count the verdicts.")] = False,
    copy: Annotated[Path | None, Option(metavar="FOLDER", help="Only copy the study files there.")] = None,
    as_json: Json = False,
) -> None:
    """Recompute the five papers' examples and simulation tables, and compare each figure with the published one.

    \b
    Examples:
      jaxcens reproduce rayleigh-hybrid
      jaxcens reproduce --summary
      jaxcens reproduce joint-censored --copy .
    """
    from jaxcens.papers.reproduce import reproduce as recompute
    from jaxcens.papers.reproduce import study_files

    names = [paper] if paper else list(PAPERS)
    files = [file for name in names for file in study_files(name)]
    if copy is not None:
        return _copy(files, copy)
    results = []
    for name in names:
        tell(f"recomputing {name}")
        results.append(recompute(name, replicates))
        if not as_json:
            print(results[-1].summary() if summary else results[-1], end="\n\n", flush=True)
    if as_json:
        print_json({"format": FORMAT, "papers": [result.to_dict() for result in results]})
