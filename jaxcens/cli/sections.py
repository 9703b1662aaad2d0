"""A command's help, with its flags grouped by their purpose."""

from typing import Any

# A command with fewer flags than this has them in one list.
_MANY = 16
_OWN = "The question"
_SECTIONS = {
    "The model": "dist model stress repair fix share order scheme",
    "Estimates and limits": "method prior loss interval resamples level side seed",
    _OWN: "",
    "What to write": "as_json out lives plot plot_kind report title time_label",
    "Reading: columns": "time status count failed running group entry lower upper cause right_truncation specimen",
    "Reading: the file and its codes": "layout sheet decimal encoding failed_value without zero_below",
    "Reading: dates": "since until as_of unit",
    "Warranty and usage": "warranty returns age usage usage_limit",
    "Repairable systems": "system gaps end restored repair_cost",
    "Degradation": "measure threshold start errors",
    "Help": "help",
}
_SECTION_OF = {name: section for section, names in _SECTIONS.items() for name in names.split()}


def write_flags(params: list[Any], context: Any, formatter: Any) -> bool:
    """Write a section for each purpose. Return False, having written nothing, if the flags are few."""
    records = [(x, record) for x in params if (record := x.get_help_record(context))]
    if len(records) < _MANY:
        return False
    sections: dict[str, list[Any]] = {name: [] for name in ("Arguments", *_SECTIONS)}
    for param, record in records:
        sections["Arguments" if param.param_type_name == "argument" else _SECTION_OF.get(param.name, _OWN)].append(
            record
        )
    for name, own in sections.items():
        if own:
            with formatter.section(name):
                formatter.write_dl(own)
    return True
