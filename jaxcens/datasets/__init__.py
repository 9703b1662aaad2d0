"""The papers' three data sets, each a complete sample that a scheme's `observe` can cut."""

from pathlib import Path

from jaxcens.data.sample import Sample
from jaxcens.reading.read import read

__all__ = ["bearings", "bearings_25", "insulating_fluid"]

_FOLDER = Path(__file__).parent


def bearings() -> Sample:
    """Load the millions of revolutions to failure of 23 ball bearings.

    They are from Lieblein and Zelen (1956) by way of Lawless (1982), as printed by Habibi Rad and Yousefzadeh (2014). A
    few values differ slightly from other printings.

    Returns:
        A complete sample.

    Examples:
        >>> import jaxcens as jc
        >>> jc.datasets.bearings()
        Sample(n=23, failures=23)
    """
    return read(_FOLDER / "bearings-23.csv")


def bearings_25() -> Sample:
    """Load the hundreds of millions of revolutions of 25 ball bearings.

    They are from Lieblein and Zelen (1956) by way of Caroni (2002), as printed by Kwon, Lee and Cho (2014).

    Returns:
        A complete sample.

    Examples:
        >>> import jaxcens as jc
        >>> int(jc.datasets.bearings_25().n)
        25
    """
    return read(_FOLDER / "bearings-25.csv")


def insulating_fluid() -> Sample:
    """Load the minutes to breakdown of an insulating fluid under high voltage, from Nelson (1982).

    One time in group 2 is recorded as 0.00, so most families need `zero_below=0.005`.

    Returns:
        A complete sample of three groups of ten.

    Examples:
        >>> import jaxcens as jc
        >>> len(jc.datasets.insulating_fluid().groups)
        3
    """
    return read(_FOLDER / "fluid.csv")
