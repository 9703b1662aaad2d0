"""Plots of studies and plans."""

from typing import Any

from matplotlib.axes import Axes

from jaxcens.planning.result import Plan, deciding_precision
from jaxcens.plots import style
from jaxcens.studies.journal import settings_of
from jaxcens.studies.result import Study
from jaxcens.studies.text import written
from jaxcens.support.errors import InputError, look_up, unknown

MEASURES = {"bias": "bias", "mse": "MSE", "coverage": "coverage"}


def chosen_quantity(result: Study, quantity: str | None) -> str:
    quantities = list(dict.fromkeys(row["quantity"] for row in result.rows))
    if quantity and quantity not in quantities:
        raise unknown("quantity", quantity, quantities)
    return quantity or quantities[0]


def study(
    result: Study, measure: str = "mse", quantity: str | None = None, against: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw one measure of a quantity against a swept setting, with bars of two Monte Carlo errors.

    Args:
        result: The study.
        measure: "bias", "mse" or "coverage".
        quantity: Its name; by default, the first.
        against: The setting; by default, the one that takes the most values.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> result = jc.study(truth=jc.Exponential(scale=1.0), schemes={"kind": "type2", "n": 20, "r": [5, 10]})
        >>> axes = jc.plots.study(result)
    """
    name, quantity = look_up("measure", measure, MEASURES), chosen_quantity(result, quantity)
    settings = settings_of(result.cells)
    if against is not None and against not in settings[0]:
        raise unknown("swept setting", against, settings[0])
    against = against or max(settings[0], key=lambda key: len({cell[key] for cell in settings}))
    numeric = all(isinstance(cell[against], int | float) for cell in settings)
    series: dict[tuple[str, str], list[Any]] = {}
    for row in result.rows:
        if row["quantity"] == quantity and row[measure] is not None:
            cell = settings[row["cell"]]
            others = ", ".join(f"{key}={value}" for key, value in cell.items() if key != against and value is not None)
            x = cell[against] if numeric else style.literal(cell[against])
            series.setdefault((row["estimator"], others), []).append(
                (x, row[measure], 2 * (row[f"{measure}_mcse"] or 0))
            )
    ax = style.axes(ax)
    estimators, designs = (list(dict.fromkeys(key[i] for key in series)) for i in (0, 1))
    for (estimator, others), points in series.items():
        i, j = estimators.index(estimator), designs.index(others)
        x, y, error = zip(*(sorted(points) if numeric else points), strict=True)
        look = {
            "color": style.colour(i if len(estimators) > 1 else j),
            "marker": style.marker(j if len(designs) > 1 else i),
        }
        label = style.literal(", ".join(filter(None, (estimator, others))))
        ax.errorbar(
            x, y, error, linestyle=style.dashes(j) if numeric else "none", markersize=4, capsize=2, label=label, **look
        )
    if measure != "mse":
        for level in {row["level"] if measure == "coverage" else 0 for row in result.rows}:
            ax.axhline(level, color=style.GREY, linewidth=0.8)
    if not series:
        ax.text(0.5, 0.5, "no stable values", ha="center", transform=ax.transAxes)
    if not numeric:
        ax.tick_params(axis="x", labelrotation=25 if len(settings) > 1 else 0, labelsize="small")
    return style.finish(ax, "", against, f"{name} of {quantity}")


def frontier(plan: Plan, ax: Axes | None = None) -> Axes:
    """Draw each design's cost against its simulated precision, with the frontier, the target and the choice.

    Args:
        plan: What `plan` returned.
        ax: The Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxcens as jc
        >>> plan = jc.plan(truth="exponential(1)", schemes={"kind": "type2", "n": [10, 20], "r": 8}, replicates=200)
        >>> axes = jc.plots.frontier(plan)
    """
    if not plan.designs:
        raise InputError("this plan has no designs to plot. Add [[schemes]].")
    ax, rows = style.axes(ax), [row for row in plan.designs if row["precision"] is not None]

    def draw(chosen: list[dict[str, Any]], form: str, label: str, **look: Any) -> None:
        if chosen:
            ax.plot(
                [row["cost"] for row in chosen],
                [row[deciding_precision(row)] for row in chosen],
                form,
                label=style.literal(label),
                **look,
            )

    draw([row for row in rows if not row["meets"]], "x", "misses the target", color="#aaaaaa", markersize=4)
    draw([row for row in rows if row["meets"]], "o", "meets it", color=style.colour(5), markersize=3)
    best = sorted((row for row in rows if row["on_frontier"]), key=lambda row: row["cost"])
    draw(best, ".-", "frontier, within the other limits", color=style.colour(0), drawstyle="steps-post")
    if (choice := plan.nearest if plan.best is None else plan.best) is not None:
        name = (
            f"{'nearest' if plan.best is None else 'cheapest'}: {written(plan.designs[choice]['scheme'], 'kind')[:60]}"
        )
        draw([row for row in rows if row["design"] == choice], "*", name, color=style.colour(1), markersize=15)
    if "precision" in plan.target:
        ax.axhline(plan.target["precision"], color=style.GREY, linestyle="--", label="target")
    if rows:
        style.log_scale(ax, "y")
    error = f"root mean squared error of {'log ' * plan.relative}{plan.quantity}"
    return style.finish(ax, "Cost against precision", "expected cost", error, "upper right")
