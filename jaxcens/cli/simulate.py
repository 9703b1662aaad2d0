import csv
import json
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import IO, Annotated, Any

from typer import Option

from jaxcens.cli.common import Json, Seed, out_option
from jaxcens.support import textfile
from jaxcens.support.errors import whole_number
from jaxcens.support.progress import activity
from jaxcens.support.tables import FORMAT, plain, spreadsheet_text


def _write_csv(file: IO[str], samples: Iterable[Any], numbered: bool) -> None:
    from jaxcens.output.write import data_rows

    writer = csv.writer(file, lineterminator="\n")
    for replicate, sample in enumerate(samples):
        rows = [({"replicate": replicate} if numbered else {}) | row for row in data_rows(sample)]
        if not replicate:
            writer.writerow(map(spreadsheet_text, rows[0]))
        writer.writerows(map(spreadsheet_text, row.values()) for row in rows)


def _write_json(file: IO[str], samples: Iterable[Any], heading: dict[str, Any]) -> None:
    from jaxcens.output.write import data_rows

    file.write(json.dumps(plain(heading))[:-1] + ', "samples": [')
    for replicate, sample in enumerate(samples):
        facts = {"failures": int(sample.failures), "stop": sample.stop, "stopped_by": sample.stopped_by}
        file.write(("," if replicate else "") + "\n" + json.dumps(plain(facts | {"rows": data_rows(sample)})))
    file.write("\n]}\n")


def write_samples(
    samples: Callable[[], Iterable[Any]], heading: dict[str, Any], outs: list[str] | None, as_json: bool, numbered: bool
) -> None:
    """Write to each file, or else to standard output. `samples` is called again for each."""
    for out in outs or []:
        textfile.check_writable(out)
    for out in outs or [""]:
        with textfile.atomic_file(out) if outs else nullcontext(sys.stdout) as file:
            if as_json or out.lower().endswith(".json"):
                _write_json(file, samples(), {"format": FORMAT, **heading})
            else:
                _write_csv(file, samples(), numbered)


def write_tests(
    truth: Any,
    scheme: Any,
    seed: int,
    replicates: range,
    out: list[str] | None,
    as_json: bool,
    precision: str = "float64",
) -> None:
    """A block at a time, so that memory does not grow with the replicates."""
    from jaxcens.numerics.streams import host_stream
    from jaxcens.simulation.drawing import drawn_in_blocks
    from jaxcens.studies.truths import Setting, described

    clean, scheme, dist, outliers = Setting.of(truth, scheme)

    def counted() -> Iterator[Any]:
        # On a terminal, the rows themselves show the progress.
        with activity("tests", len(replicates)) if out or not sys.stdout.isatty() else nullcontext(int) as advance:
            for block in drawn_in_blocks(host_stream(seed), dist, scheme, replicates, precision):
                yield from scheme.remembered_in(block)
                advance(len(block.stop))

    heading = {"truth": described(outliers or clean, scheme), "scheme": str(scheme), "seed": seed}
    write_samples(counted, heading, out, as_json, numbered=len(replicates) > 1)


def simulate(
    dist: Annotated[str, Option(metavar="D", help="The true distribution, with its values.")],
    scheme: Annotated[str, Option(metavar="S", help="The scheme, as for jaxcens fit.")],
    replicates: Annotated[int, Option(metavar="N", help="How many tests. Several get a replicate column.")] = 1,
    seed: Seed = 0,
    out: Annotated[list[str] | None, out_option("FILE", "Write here instead of standard output.")] = None,
    as_json: Json = False,
) -> None:
    """Simulate a life test, as a data file that jaxcens fit reads.

    \b
    Examples:
      jaxcens simulate --dist "weibull(shape=2,scale=80)" --scheme "type2(n=20,r=12)" --out test.csv
      jaxcens simulate --dist "weibull(shape=[1,2],scale=5)" --scheme "joint-type2(sizes=[10,10],r=12)"
      jaxcens simulate --dist "exponential(100)" --scheme "hybrid1(n=10,r=6,t=50)" --replicates 1000
    """
    from jaxcens.families import as_distribution
    from jaxcens.fitting.fit import checked_seed
    from jaxcens.numerics.streams import MAX_REPLICATES
    from jaxcens.schemes import as_scheme

    truth, rule = as_distribution(dist), as_scheme(scheme)
    count = whole_number("replicates", replicates, 1, MAX_REPLICATES)
    write_tests(truth, rule, checked_seed(seed), range(count), out, as_json)
