"""What a test costs."""

from typing import Any

PRICES = ("setup", "unit", "failure", "hour", "lot", "reading")


def cost_of(
    prices: dict[str, float], units: int, failures: Any, duration: Any, lots: int = 1, readings: int = 0
) -> Any:
    amounts = dict(zip(PRICES, (1, units, failures, duration, lots, readings), strict=True))
    return sum(price * amounts[name] for name, price in prices.items())
