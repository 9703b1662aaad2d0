"""The papers' three data sets, each a complete sample that a scheme's `observe` can cut."""

from pathlib import Path

from jaxcens.data.sample import Sample
from jaxcens.reading.read import read

__all__ = ["bearings", "bearings_25", "insulating_fluid"]

_FOLDER = Path(__file__).parent


def bearings() -> Sample:
    """Millions of revolutions to failure of 23 ball bearings.

    From Lieblein and Zelen (1956) by way of Lawless (1982), as printed by Habibi Rad and Yousefzadeh (2014). A few
    values differ slightly from other printings.
    """
    return read(_FOLDER / "bearings-23.csv")


def bearings_25() -> Sample:
    """Hundreds of millions of revolutions for 25 ball bearings.

    From Lieblein and Zelen (1956) by way of Caroni (2002), as printed by Kwon, Lee and Cho (2014).
    """
    return read(_FOLDER / "bearings-25.csv")


def insulating_fluid() -> Sample:
    """Minutes to breakdown of an insulating fluid under high voltage: three groups of ten, from Nelson (1982).

    One time in group 2 is recorded as 0.00, so most families need `zero_below=0.005`.
    """
    return read(_FOLDER / "fluid.csv")
