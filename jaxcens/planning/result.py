"""What `plan` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

from jaxcens.studies.text import written
from jaxcens.support.exporting import Tabulated
from jaxcens.support.notation import short_list
from jaxcens.support.tables import FORMAT, MISSING, Facts, Heading, Table, format_number

if TYPE_CHECKING:
    import pandas

_MOST_SHOWN = 25
_CRITERIA = {"quantity": "variance", "D": "determinant", "A": "trace"}
_HEADER = ("design", "failures", "duration", "95% by", "no estimate", "cost", "large-sample", "simulated", "meets")


def _shortened(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_shortened, value))
    return float(f"{value:.5g}") if isinstance(value, float) else value


def deciding_precision(row: dict[str, Any]) -> str:
    """Under a prior, the two estimate one figure, and the posterior's has the less Monte Carlo error."""
    return "posterior_precision" if "posterior_precision" in row else "precision"


def _line(row: dict[str, Any]) -> list[str]:
    numbers = [format_number(row[key], 4) for key in ("expected_failures", "mean_duration", "duration_95")]
    precisions = [format_number(row[key], 3) for key in ("large_sample_precision", deciding_precision(row))]
    meets = "not again" if row.get("confirmed") is False else "yes" if row["meets"] else "no"
    return [
        written(row["scheme"], "kind"),
        *numbers,
        f"{row['no_estimate']:.2%}",
        format_number(row["cost"]),
        *precisions,
        meets,
    ]


def _levels_table(levels: list[dict[str, Any]]) -> Table:
    def cell(key: str, value: Any) -> str:
        return f"{value:.1%}" if key == "share" else f"{value:,}" if key == "n" else format_number(value, 4)

    lines = [[cell(key, value) for key, value in level.items()] for level in levels]
    return Table([key.replace("expected_", "expected ") for key in levels[0]], lines, left=0)


def _ranking_blocks(optimum: dict[str, Any]) -> list[Any]:
    def line(row: dict[str, Any]) -> list[str]:
        remarks = ", ".join([*row["names"], *["over the limit"] * (not row["allowed"])])
        figures = [format_number(row[key], 5) for key in ("value", "expected_duration", "cost")]
        return [short_list(row["removals"]), remarks, figures[0], f"{row['efficiency']:.2%}", *figures[1:]]

    header = (
        "removals",
        "",
        _CRITERIA.get(optimum["criterion"], optimum["criterion"]),
        "efficiency",
        "duration",
        "cost",
    )
    limits = "".join(f", with {name} = {limit:g}" for name, limit in optimum["limits"].items())
    tried = (
        f"All {optimum['plans_tried']:,} plans were tried{limits}."
        if optimum["exhaustive"]
        else f"The plans are too many to try. This is the best found among {optimum['plans_tried']:,}{limits}."
    )
    return [tried, Table(header, list(map(line, optimum["ranking"])), left=2), Heading("The best plan, simulated")]


def _optimum_blocks(optimum: dict[str, Any], design: dict[str, Any]) -> list[Any]:
    scheme = written({key: x for key, x in optimum["scheme"].items() if key != "levels"}, "kind")
    aims = {"quantity": "the quantity's variance", "D": "D optimality", "A": "A optimality"}
    aim, changes = aims.get(optimum["criterion"], optimum["criterion"]), optimum.get("changes", ())
    return [
        Heading(f"The best plan by {aim}{', in whole units' * ('levels' in optimum)}: {scheme}"),
        *([f"The stress changes at {', '.join(format(x, 'g') for x in changes)}."] if changes else ()),
        *([_levels_table(optimum["levels"])] if "levels" in optimum else ()),
        *(_ranking_blocks(optimum) if "ranking" in optimum else ()),
        Table(_HEADER[1:], [_line(design)[1:]], left=0),
        "The plan is the best in large samples, if the model and the planning values are right.",
        *optimum["notes"],
    ]


def _criteria_blocks(designs: list[dict[str, Any]]) -> list[Any]:
    """Papers tabulate these for removal plans."""
    names = [_CRITERIA.get(key, key) for key in designs[0]["criteria"]]
    lines = [[written(row["scheme"], "kind"), *map(format_number, row["criteria"].values())] for row in designs]
    table = [Heading("Large-sample criteria"), Table(("design", *names), lines)]
    is_wanted = len(names) > len(_CRITERIA) or any(row["scheme"].keys() & {"removals", "m"} for row in designs)
    return table if is_wanted else []


def _acceptance_blocks(designs: list[dict[str, Any]]) -> list[Any]:
    if not designs or "acceptance" not in designs[0]:
        return []

    def line(row: dict[str, Any]) -> list[str]:
        own = row["acceptance"]
        limit = {"estimate": format_number(own["limit"], 4), "no-failures": "no failures", "always": "always"}[
            own["rule"]
        ]
        risks = (own[key] for key in ("producer_risk", "consumer_risk", "consumer_risk_mcse"))
        return [written(row["scheme"], "kind"), limit, *(f"{risk:.2%}" for risk in risks)]

    good, bad = (designs[0]["acceptance"][key] for key in ("good", "bad"))
    return [
        Heading(
            f"Acceptance sampling: a lot passes if its estimate is at {'least' if good > bad else 'most'} the limit"
        ),
        Table(
            ("design", "limit", "producer's risk", "consumer's risk", "its simulation error"), list(map(line, designs))
        ),
        f"The producer's risk is the chance that a good lot, with the value {good:g}, is rejected. The consumer's is "
        f"the chance that a bad one, with {bad:g}, passes. A lot with no failures passes.",
    ]


def _without_cost(block: Any) -> Any:
    if not (isinstance(block, Table) and "cost" in block.header):
        return block
    i = block.header.index("cost")
    header, *rows = ([*row[:i], *row[i + 1 :]] for row in (block.header, *block.rows))
    return block._replace(header=header, rows=rows)


def _demonstration_blocks(rows: list[dict[str, Any]]) -> list[Any]:
    header = ["to show", "confidence", "failures allowed", "units", "test time", "chance to pass", "cost"]
    lines = [
        [
            f"reliability {row['reliability']:g} at {row['time']:g}",
            f"{100 * row['confidence']:g}%",
            str(row["failures"]),
            f"{row['units']:,}",
            *(format_number(row[key], digits) for key, digits in (("test_time", 5), ("pass_chance", 3), ("cost", 5))),
        ]
        for row in rows
    ]
    notes = {
        "A test time that differs from the time to show takes the shape as known.": any(
            row["test_time"] != row["time"] for row in rows
        ),
        "The chance to pass is under the planning values.": rows[0]["pass_chance"] is not None,
    }
    if rows[0]["pass_chance"] is None:
        header, *lines = ([*line[:-2], line[-1]] for line in (header, *lines))
    return [Heading("Demonstration tests"), Table(header, lines), *(note for note, holds in notes.items() if holds)]


def _mtbf_blocks(rows: list[dict[str, Any]]) -> list[Any]:
    header = ("MTBF to show", "consumer's risk", "design MTBF", "producer's risk", "failures allowed", "total time")
    lines = [
        [
            f"{row['mtbf']:g}",
            f"{row['consumer_risk']:.1%}",
            *([f"{row['design_mtbf']:g}", f"{row['producer_risk']:.1%}"] if row["design_mtbf"] else [MISSING] * 2),
            str(row["failures"]),
            format_number(row["total_time"]),
            f"{row['units']:,}",
            format_number(row["test_time"]),
        ]
        for row in rows
    ]
    return [
        Heading("MTBF demonstration tests"),
        Table((*header, "units", "time on each"), lines, left=0),
        "The consumer's risk is the chance of passing with only the MTBF to show, and the producer's that of failing "
        "with the design MTBF. The rate of failure is taken to be constant, and each unit that fails is replaced.",
    ]


@dataclasses.dataclass(frozen=True, repr=False)
class Plan(Tabulated):
    """It prints as tables.

    Attributes:
        designs: a dict for each candidate. `precision` is the root mean squared error of the quantity, or of its
            log if it is `relative`.
        best: the position of the cheapest design that meets the target, or None.
        confirmation: that design's figures on fresh random numbers.
        nearest: if none meets the target, the position of the one that comes closest.
        impossible: how many combinations of the sweeps were left out, such as those with r above n.
        demonstrations: a dict for each demonstration test.
        optimum: after a search, the best plan, which is also the one design.
        is_priced: whether prices were given. Without them, a cost is the number of units.
    """

    seed: int
    replicates: int
    truth: dict[str, Any] | None
    quantity: str | None
    relative: bool
    cost: dict[str, float]
    target: dict[str, float]
    designs: list[dict[str, Any]]
    best: int | None
    confirmation: dict[str, Any] | None
    nearest: int | None
    impossible: int
    demonstrations: list[dict[str, Any]]
    seconds: dict[str, float] = dataclasses.field(compare=False)
    optimum: dict[str, Any] | None = None
    is_priced: bool = True

    def to_dict(self) -> dict[str, Any]:
        """As `jaxcens plan --json` prints it."""
        return {"format": FORMAT, **{name: value for name, value in vars(self).items() if name != "seconds"}}

    def _records(self) -> list[dict[str, Any]]:
        return [*self.designs, *self.demonstrations]

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each design, or without any, for each demonstration test."""
        import pandas

        return pandas.json_normalize(self.designs or self.demonstrations)

    def _design_blocks(self) -> list[Any]:
        left_out = f", leaving out {self.impossible:,} impossible ones" if self.impossible else ""
        counted = f"{len(self.designs):,} design{'s' * (len(self.designs) > 1)}"
        scale = "its log (0.2 is about 20%)" if self.relative else "its estimate"
        truth = {key: _shortened(x) for key, x in (self.truth or {}).items()}
        prior = ", ".join(f"{name} ~ {text}" for name, text in truth.pop("prior", {}).items())
        facts = {
            "planning values": written(truth, "distribution"),
            **({"prior": f"{prior}; the large-sample figure is at its medians"} if prior else {}),
            "precision": f"the root mean {'posterior variance' if prior else 'squared error'} of {scale}",
            "target": ", ".join(f"{name.replace('_', ' ')} <= {limit:g}" for name, limit in self.target.items()),
            "cost": ", ".join(f"{price:g} per {name}" for name, price in self.cost.items()),
            "simulation": f"{counted}{left_out}; {self.replicates:,} tests each, seed {self.seed}",
        }
        blocks: list[Any] = [Heading(f"Test plans for {self.quantity}"), Facts(facts)]
        shown = self.designs
        if self.optimum:
            return [*blocks, *_optimum_blocks(self.optimum, shown[0]), *_acceptance_blocks(shown)]
        if len(shown) > _MOST_SHOWN:
            frontier = sorted((row for row in shown if row["on_frontier"]), key=lambda row: row["cost"])
            shown = frontier[:: -(-len(frontier) // _MOST_SHOWN) or 1]
            blocks.append(Heading(f"{len(shown)} designs along the cost-precision frontier (the JSON has them all)"))
        blocks += [
            Table(_HEADER, list(map(_line, shown))),
            *(_criteria_blocks(shown) if shown else ()),
            *_acceptance_blocks(shown),
        ]
        if self.confirmation:
            heading = Heading("The cheapest design that meets the target, run again on fresh random numbers")
            blocks += [
                heading,
                Table(_HEADER, [_line(self.confirmation)]),
                *_acceptance_blocks([self.confirmation])[1:2],
            ]
        if self.nearest is not None:
            blocks += [
                Heading("No design meets the target. This one comes nearest"),
                Table(_HEADER, [_line(self.designs[self.nearest])]),
            ]
        return blocks

    def display_blocks(self) -> list[Any]:
        blocks = self._design_blocks() if self.designs else []
        if self.demonstrations:
            blocks += (_mtbf_blocks if "mtbf" in self.demonstrations[0] else _demonstration_blocks)(self.demonstrations)
            blocks = blocks if self.is_priced or self.designs else list(map(_without_cost, blocks))
        return blocks
