"""Noticing a flag that was given twice, where the parser would keep its last value without a word."""

import copy
from typing import Any

from typer.core import TyperCommand

from jaxcens.cli.sections import write_flags
from jaxcens.support.errors import warn


class Command(TyperCommand):
    """A command that warns of each flag which takes one value and was given several. Its help has sections."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        if not write_flags(self.get_params(ctx), ctx, formatter):
            super().format_options(ctx, formatter)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given, rest = list(args), super().parse_args(ctx, args)
        single = [x for x in self.params if x.opts[0].startswith("-") and not (x.multiple or x.is_flag)]  # type: ignore[attr-defined]
        collecting = copy.copy(self)
        collecting.params = list(map(copy.copy, self.params))
        for option, own in zip(self.params, collecting.params, strict=True):
            own.multiple |= option in single
        found = collecting.make_parser(ctx).parse_args(given)[0]
        for option in single:
            values = found.get(option.name)
            if isinstance(values, list) and len(set(values)) > 1:
                listed = " and ".join(map(repr, dict.fromkeys(values)))
                warn(f"{option.opts[0]} takes one value, and was given {listed}. Only {values[-1]!r} is used.")
        return rest
