"""What a model estimates, holds fixed and reports. None of this needs values for its coefficients."""

from typing import Any

import numpy as np

from jaxcens.families import Family
from jaxcens.families.by_group import GROUP, ByGroup
from jaxcens.families.ranges import REAL, TIME, Range
from jaxcens.formulas.design import Design
from jaxcens.formulas.effects import Effect
from jaxcens.formulas.predictor import Predictor


class Description:
    """The part of `Model` that reads its design and its predictors' forms."""

    design: Design
    predictors: dict[str, Predictor]
    known: tuple[str, ...]

    @property
    def family(self) -> type[Family]:
        return self.design.family

    @property
    def has_formulas(self) -> bool:
        return bool(self.design.columns)

    @property
    def is_by_group(self) -> bool:
        """Whether group number g follows part g of the family. Under formulas a column says which part instead."""
        return issubclass(self.family, ByGroup) and GROUP not in self.design.varying

    @property
    def needs_conditions(self) -> bool:
        """Whether a quantity has no value until it is given the covariates'."""
        return bool(self.design.formulas.factors)

    @property
    def changing_ranks(self) -> tuple[int, ...]:
        """The ranks of the failures at which the stress changes, if it changes at any."""
        return self.design.stress.ranks if self.design.stress else ()

    @property
    def effects(self) -> tuple[Effect, ...]:
        return self.design.formulas.effects

    @property
    def fixed(self) -> dict[str, Any]:
        return {name: x for name in self.family.parameters if (x := self.predictors[name].value) is not None}

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name in self.family.parameters if self.predictors[name].value is None)

    @property
    def common(self) -> tuple[str, ...]:
        """The free parameters that have one value for all groups."""
        return tuple(x for x in self.free if not self.predictors[x].is_block and self.predictors[x].design is None)

    @property
    def shared(self) -> tuple[str, ...]:
        """Those of them that the user asked to share."""
        return () if self.has_formulas or self.is_by_group else self.common

    @property
    def reported(self) -> dict[str, Range]:
        return self.design.reported

    @property
    def held(self) -> dict[str, Any]:
        """What a fit reports and holds fixed."""
        return {name: x for name, x in self.fixed.items() if name in self.reported} | {
            column.name: self.predictors[name].basis.known[i]  # type: ignore[union-attr]
            for name, columns in self.design.varying.items()
            for i, column in enumerate(columns)
            if column.name in self.known
        }

    @property
    def estimated(self) -> tuple[str, ...]:
        """The names of what a fit reports and does not hold fixed."""
        return tuple(name for name in self.reported if name not in (*self.fixed, *self.known))

    def entries(self, parameter: str) -> list[str]:
        """The name of each of a parameter's coefficients. A hidden column's is empty."""
        return [column.name for column in self.design.varying.get(parameter, ())] or [parameter]

    @property
    def links(self) -> list[Range]:
        """For each free parameter, the link of its coefficients. A formula's are on the link scale already."""
        return [REAL if name in self.design.varying else self.family.parameters[name] for name in self.free]

    def size(self, groups: int) -> int:
        """How many numbers are estimated from so many groups."""
        return sum(groups if name in self.free and self.predictors[name].is_block else 1 for name in self.estimated)

    def reported_groups(self, labels: tuple[str, ...]) -> tuple[str, ...]:
        """The groups that get estimates of their own. A formula's levels do not: its estimates are at conditions."""
        return () if self.has_formulas else labels

    @property
    def support_moves(self) -> bool:
        return any(end.moved_by & set(self.free) for end in self.family.traits.support[:2])

    @property
    def ends(self) -> dict[int, str]:
        """The free parameters that are an end of the support: 0 for the lower, and 1 for the upper."""
        ends: Any = self.family.traits.support[:2]
        return {side: end.parameter for side, end in enumerate(ends) if end.parameter in self.free}

    @property
    def edges(self) -> dict[int, str]:
        """Those of the `ends` whose estimate can lie on a failure."""
        return self.ends if self.family.traits.can_end_abruptly(self.fixed) else {}

    def known_ends(self) -> tuple[Any, Any]:
        """The ends of the support, or an infinity for each that a free parameter moves."""
        family = self.family
        ends = family.from_unchecked(**dict.fromkeys(self.free, 1.0), **self.fixed).support()
        moves = [bool(end.moved_by & set(self.free)) for end in family.traits.support[:2]]  # type: ignore[attr-defined]
        return -np.inf if moves[0] else ends[0], np.inf if moves[1] else ends[1]

    def is_in_time_units(self, parameter: str) -> bool:
        """Whether its link value changes in proportion to the unit of time, or to that of what is measured."""
        traits = self.family.traits
        return self.family.parameters[parameter] in (
            (TIME, REAL) if traits.real_line or traits.degradation else (TIME,)
        )
