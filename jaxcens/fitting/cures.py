"""What the owner of a sample without an estimate can try. A cure is offered only if it is new and would be accepted."""

from jaxcens.estimators.base import DataPattern
from jaxcens.families.composite import Composite
from jaxcens.fitting.methods import methods_that_serve
from jaxcens.fitting.procedure import Procedure

_SPREADS = ("shape", "sigma")


def offered(*cures: str | None) -> str:
    """One sentence that lists those which apply, with a space before it."""
    if not (kept := [cure for cure in cures if cure]):
        return ""
    text = ", or ".join(filter(None, [", ".join(kept[:-1]), kept[-1]]))
    return f" {text[0].upper()}{text[1:]}."


class Cures:
    """Each is None where it does not apply."""

    def __init__(self, procedure: Procedure, pattern: DataPattern) -> None:
        self.procedure, self.pattern, self.model = procedure, pattern, procedure.model

    def _free_spread(self, part: str | None = None) -> str | None:
        family = self.model.family
        names = [*_SPREADS, *["scale"] * bool(family.traits.real_line)]
        called = (x for name in names for x in ([f"{name}[{part}]"] if part else []) + [name])
        return next((name for name in called if name in self.model.estimated), None)

    def fix_spread(self, part: str | None = None) -> str | None:
        name = self._free_spread(part)
        return f"fix the {name}" if name and len(self.model.estimated) > 1 else None

    def fix_any(self) -> str | None:
        what = "parameter" if self.model.estimated == self.model.free else "coefficient"
        return (
            f"hold {'another' if self.model.held else 'a'} {what} with --fix" if len(self.model.estimated) > 1 else None
        )

    def share_spread(self) -> str | None:
        """Among the causes, or the parts of a mixture."""
        family = self.model.family
        if not issubclass(family, Composite) or len(labels := family.recipe.labels) < 2:
            return None
        names = (x for x in _SPREADS if all(f"{x}[{label}]" in self.model.estimated for label in labels))
        return next((f"give --share {name}" for name in names), None)

    def one_parameter(self) -> str | None:
        return "fit a one-parameter family" if len(self.model.family.parameters) > 1 else None

    def method(self, name: str) -> str | None:
        estimator = self.procedure.estimator
        if estimator.name == name or name not in methods_that_serve(self.model, estimator, self.pattern):
            return None
        return f"give priors to the method {name}" if name == "nuts" else f"use the method {name}"
