"""What a test costs."""

from typing import Any

PRICES = ("setup", "unit", "failure", "hour")


def cost_of(prices: dict[str, float], units: int, failures: Any, duration: Any) -> Any:
    amounts = dict(zip(PRICES, (1, units, failures, duration), strict=True))
    return sum(price * amounts[name] for name, price in prices.items())
