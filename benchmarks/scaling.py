"""jaxcens against itself: how time and memory grow with the work."""

from collections.abc import Iterator

from measuring import Figure, study


def figures() -> Iterator[Figure]:
    large = study(20_000_000)
    yield Figure("Weibull MLE: replicates a second", large.rate)
    yield Figure("Weibull MLE: seconds of compiling", large.compiling)
    yield Figure("Peak memory at 20 million replicates, MB", large.megabytes, ("<=", 1000))
