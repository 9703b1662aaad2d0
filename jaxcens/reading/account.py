"""The account that the reader gives of a file: what each column was taken for, and how many units it found."""

from jaxcens.data.episodes import goes_on
from jaxcens.data.record import Record
from jaxcens.data.repairs import histories_of, in_windows
from jaxcens.reading.columns import COVARIATE
from jaxcens.reading.tables import Found

LEFT_OUT = "left out"
_ROLES = {
    "time": "the age at the failure, or when last seen",
    "status": "whether it failed",
    "count": "how many the row stands for",
    "group": "the group",
    "entry": "the age at which watching began",
    "lower": "the age at which the interval begins",
    "upper": "the age at which the interval ends",
    "since": "when the age was 0",
    "until": "when it failed, or was last seen",
    "withdrawn": "when it left service without failing",
    "right_truncation": "the age by which it had to fail to be on record",
    "system": "the repairable system",
    "specimen": "the unit that the row is an episode of",
    "failed": "the failures",
    "running": "those last seen running",
    "at risk": "the systems that were watched",
    "end": "where the system's record ends",
    "restored": "when the outage ended",
    "repair_cost": "the cost of the repair",
    "cause": "the cause of failure",
    "age": "the age of a running unit, from which its usage is inferred",
}
_ROLES_IN_READINGS = _ROLES | {
    "time": "the age at the reading",
    "status": "whether the reading is censored",
    "specimen": "the unit that was read",
    "measure": "the reading",
}


def roles_of(found: Found) -> dict[str, str]:
    """Say in words what each column was taken for, by its name."""
    table, roles = found.values.table, {}
    known = _ROLES if found.record.value is None else _ROLES_IN_READINGS
    for i, name in enumerate(table.header):
        own = [known.get(part, "a covariate") for part, column in found.columns.items() if column == i]
        own += ["which rows to leave out"] * (i in found.filters)
        if own or name or table.codes(i) != {""}:
            roles[name if name and name not in roles else f"column {i + 1}"] = "; ".join(own) or LEFT_OUT
    return roles


def counts_of(record: Record) -> str:
    if record.value is not None:
        censored = 0 if record.side is None else int(record.count[record.side != 0].sum())
        whose = f"of {len(record.specimens):,} units" if record.specimens else "of as many units"
        return f"{record.units:,} readings {whose}" + f", {censored:,} of them censored" * bool(censored)
    failed = int(record.count[~record.is_running].sum())
    if record.system is None:
        return f"{failed:,} failed, {int(record.count[record.is_running & ~goes_on(record)].sum()):,} censored"
    systems = len(histories_of(record).end)
    breaks = len(in_windows(record)[1]) - systems
    return (
        f"{failed:,} repairs of {systems:,} system{'s' * (systems > 1)}"
        + f", with {breaks:,} break{'s' * (breaks > 1)} in the watching" * bool(breaks)
        + ", counted by interval" * bool(record.is_between.any())
    )


def summary_of(found: Found) -> str:
    values, table = found.values, found.values.table

    def called(i: int) -> str:
        return repr(table.header[i]) if table.header[i] else f"column {i + 1}"

    parts_of = ((part.removeprefix(COVARIATE), i) for part, i in found.columns.items())
    used = ", ".join(
        part if table.header[i] == part else f"{part.replace('repair_', 'repair ')} = {called(i)}"
        for part, i in parts_of
    )
    taken = [*found.columns.values(), *found.filters]
    ignored = ", ".join(
        called(i) for i, name in enumerate(table.header) if i not in taken and (name or table.codes(i) != {""})
    )
    skipped = table.comments and f"skipped {table.comments} comment rows"
    parts = [found.remark, used, ignored and f"ignored {ignored}", *dict.fromkeys(values.notes), skipped]
    return "; ".join(part for part in [*parts, counts_of(found.record)] if part)
