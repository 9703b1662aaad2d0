"""Samples as rows of the data file that `read` takes."""

from typing import Any

import numpy as np

from jaxcens.data.causes import written_causes
from jaxcens.data.observed import Observed
from jaxcens.data.sample import Sample


def data_rows(sample: Sample) -> list[dict[str, Any]]:
    """In the lower,upper form if the sample's scheme can hide failures, and otherwise in the time,status form."""
    record, rows = Observed(sample).record, []
    for i, (lower, upper, count) in enumerate(zip(record.lower, record.upper, record.count, strict=True)):
        times = {"lower": float(lower), "upper": float(upper)}
        if not sample.between.count.size:
            times = {"time": float(lower), "status": int(upper < np.inf)}
        if record.value is not None:
            unit = {} if record.specimen is None else {"unit": int(record.specimen[i])}
            times = unit | {"time": float(lower), "value": float(record.value[i])}
        group = {"group": sample.groups[record.group[i]]} if sample.groups else {}
        if record.covariates and (record.covariates.values or len(sample.groups) == 1):
            group = record.covariates.row(i)
        cause = (
            {}
            if record.cause is None
            else {"cause": written_causes(record.cause[i], record.causes) * bool(upper < np.inf)}
        )
        system = {} if record.system is None else {"system": int(record.system[i])}
        rows.append({**system, **times, "count": int(count), **cause, **group})
    return rows
