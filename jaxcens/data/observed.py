"""A sample together with its record. It is made once, where a user's sample comes in, and is handed on from there."""

import functools

from jaxcens.data.levels import with_details_of
from jaxcens.data.record import Record
from jaxcens.data.sample import Sample, source_of


class Observed:
    """`source` has the rows that the sample was read from, in their own order, or is None."""

    def __init__(self, sample: Sample, source: Record | None = None) -> None:
        self.sample, self.source = sample, source

    @classmethod
    def of(cls, sample: Sample) -> "Observed":
        """Take a sample as a user gave it, with any rows that it was read from."""
        return cls(sample, source_of(sample))

    @functools.cached_property
    def record(self) -> Record:
        """One sample's rows, by group and in order of time, with any dates and costs that they had."""
        return with_details_of(self.source, self.sample)

    @property
    def as_given(self) -> Record:
        """The rows in the user's order and with their line numbers, where those are known."""
        return self.source or self.record
