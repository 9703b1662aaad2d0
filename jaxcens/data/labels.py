"""Columns of labels: groups, causes and covariates that hold text."""

import collections
import math
import re
import unicodedata
from typing import Any

import numpy as np

from jaxcens.data.arrays import column_of, is_number, refuse_disguised
from jaxcens.data.causes import MOST_CAUSES, possible_causes
from jaxcens.data.covariates import Covariates, require_columns
from jaxcens.support.errors import InputError

_MISSING_LABELS = ("nan", "<NA>", "NaT")


def sorted_labels(labels: set[str]) -> tuple[str, ...]:
    """In numeric order if all are numbers, so that 10 follows 9."""
    numeric = all(is_number(label) and math.isfinite(float(label)) for label in labels)
    return tuple(sorted(labels, key=lambda label: (float(label) if numeric else 0.0, label)))


def label_of(value: Any) -> str:
    missing = value is None or value is np.ma.masked or (not isinstance(value, str) and str(value) in _MISSING_LABELS)
    return "" if missing else str(value)


def merged_spellings(names: list[str]) -> list[str]:
    """Labels that differ only in Unicode normalisation look the same, so they are one. A lone spelling is kept."""
    forms = {name: unicodedata.normalize("NFC", name) for name in set(names)}
    spellings = collections.Counter(forms.values())
    return [forms[name] if spellings[forms[name]] > 1 else name for name in names]


def gist(label: str) -> str:
    """A label less what people vary without meaning to. Signs and decimal points are kept."""
    if is_number(label):
        return repr(float(label))
    letters = unicodedata.normalize("NFKD", label).casefold()
    letters = "".join(char for char in letters if unicodedata.category(char) not in ("Mn", "Cf"))
    return re.sub(r"[\s_]+|(?<=[^\W\d_])[-.](?=\w)", "", letters.strip(" .,;:!'\""))


def covariates_of(columns: Any, length: int) -> Covariates:
    """A column that holds any text is one of labels. What is missing is NaN."""
    values, labels = {}, []
    for name, column in require_columns(columns).items():
        refuse_disguised(name, column)
        cells = np.asarray(column, None if hasattr(column, "dtype") else object)
        if cells.dtype.kind not in "biuf" and any(isinstance(cell, str) for cell in cells.ravel()):
            texts = merged_spellings(list(map(label_of, cells.ravel())))
            labels.append((name, sorted_labels(set(texts) - {""})))
            position = {label: i for i, label in enumerate(labels[-1][1])}
            cells = np.reshape([position.get(text, np.nan) for text in texts], cells.shape)
        is_ready = cells.dtype == float and cells.shape == (length,)
        values[name] = cells if is_ready else column_of(name, cells, length)
    return Covariates(values, tuple(labels))


def masks_of(column: Any, failed: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    cells = (int(x) if isinstance(x, float) and x.is_integer() else x for x in np.asarray(column, object))
    texts = merged_spellings([label_of(cell) if counts else "" for cell, counts in zip(cells, failed, strict=True)])
    possible = {text: set(possible_causes(text)) for text in set(texts)}
    causes = sorted_labels(set().union(*possible.values()))
    if len(causes) > MOST_CAUSES:
        raise InputError(
            f"there are {len(causes)} causes, and at most {MOST_CAUSES} can be fitted. Merge the rare ones."
        )
    masks = {text: sum(2.0 ** causes.index(name) for name in names) for text, names in possible.items()}
    return np.array([masks[text] for text in texts], float), causes
