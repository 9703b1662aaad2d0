"""`check_family`: the usual slips in a family of one's own."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.data.observations import Time
from jaxcens.families import Family, FamilyLike, as_distribution, as_family
from jaxcens.runtime.settings import own_settings
from jaxcens.support.tables import Displayed, Heading, Table

_TOLERANCE = 1e-6
_BODY = np.array([1e-3, 0.05, 0.3, 0.7, 1.5, 3.0, 7.0])
_TAILS = np.array([1e-12, 1e-6, 30.0, 100.0])


@dataclasses.dataclass(frozen=True, repr=False)
class FamilyCheck(Displayed):
    """True if nothing is wrong. `findings` maps each check to its problem, or to None."""

    member: Family
    findings: dict[str, str | None]

    @property
    def passed(self) -> bool:
        return not any(self.findings.values())

    def __bool__(self) -> bool:
        return self.passed

    def display_blocks(self) -> list[Any]:
        rows = [[check, f"FAILED: {problem}" if problem else "passed"] for check, problem in self.findings.items()]
        return [Heading(f"Checks of {self.member}"), Table(["check", "outcome"], rows, left=2)]


def _first(wrong: Any, times: Any, problem: str) -> str | None:
    return f"{problem} at t = {np.asarray(times)[np.argmax(wrong)]:.4g}" if np.any(wrong) else None


def _survival_checks(dist: Family) -> Iterator[tuple[str, str | None]]:
    times = np.exp(np.arange(-690, 690, 0.125))
    times = np.append(-times[::-1], times) if dist.traits.real_line else times
    lower, upper = map(float, dist.support()) if dist.traits.has_ends else (0, np.inf)
    if dist.traits.has_ends:  # the formula itself must lead from 1 to 0, without a jump at either end
        gaps = np.exp(np.arange(-33, 690, 0.125))
        times = np.concatenate(
            [times, *(end + sign * gaps * (abs(end) or 1) for end, sign in ((lower, 1), (upper, -1)))]
        )
        times = np.unique(times[(times > lower + 1e-15 * abs(np.nan_to_num(lower, neginf=0))) & (times < upper)])
    hazard = -np.asarray(dist.log_survival(times))
    # Overflow is harmless where survival is already indistinguishable from 1 or from 0.
    first = np.flatnonzero(np.abs(hazard[: np.argmax(np.append(hazard, 1) > 1e-3)]) < 1e-13).max(initial=0)
    above_one = np.flatnonzero(np.isfinite(hazard[:first]) & (hazard[:first] < -0.1))
    first = above_one[-1] if above_one.size else first
    last = np.argmax(np.append(hazard[:-1], np.inf) > 100) + 1
    times, hazard = times[first:last], hazard[first:last]
    cure = "" if dist.traits.has_ends else "; if its support ends, define support(self)"
    yield (
        "survival starts at 1",
        None
        if abs(hazard[0]) < (1e-2 if 0 < abs(lower) < np.inf else 1e-6)
        else f"it is {np.exp(-hazard[0]):.4g} near t = {times[0]:.0g}{cure}",
    )
    yield "survival is a number", (problem := _first(np.isnan(hazard), times, "it is NaN")) and problem + cure
    yield "survival never rises", _first(np.diff(hazard) < -1e-12 * (1 + np.abs(hazard[1:])), times, "it rises")
    known = hazard[~np.isnan(hazard)]
    yield (
        "survival falls to 0",
        None
        if known.size and known[-1] > (14 if upper == np.inf else 5)
        else f"it ends at {np.exp(-known[-1:]).sum():.4g}",
    )


def _derivative_checks(dist: Family, times: Any) -> Iterator[tuple[str, str | None]]:
    values, structure = jax.tree.flatten(dist)
    for method in ("log_survival", "log_density"):

        def derivatives(at: Any, t: Any, method: str = method) -> Any:
            def function(at: Any) -> Any:
                return getattr(jax.tree.unflatten(structure, list(at)), method)(t)

            return function(at) + jax.grad(function)(at).sum() + jax.jacfwd(jax.jacfwd(function))(at).sum()

        total = jax.jit(jax.vmap(derivatives, (None, 0)))(jnp.stack(values), times)
        cure = "; use log1p and expm1, and make both branches of a where safe"
        problem = _first(~np.isfinite(total), times, "it or a derivative is not finite")
        yield f"{method} holds up in the tails", problem and problem + cure


def _override_checks(dist: Family, times: Any) -> Iterator[tuple[str, str | None]]:
    log_survival, slope = jax.jvp(dist.log_survival, (times,), (jnp.ones_like(times),))
    implied = {
        "cumulative_hazard": (times, -log_survival),
        "reliability": (times, jnp.exp(log_survival)),
        "hazard": (times, -slope),
        "log_density": (times, jnp.log(-slope) + log_survival),
        "quantile": (-jnp.expm1(log_survival), times),
    }
    for method, (given, expected) in implied.items():
        if dist.traits.defines(method):
            close = np.isclose(
                getattr(dist, method)(given), expected, _TOLERANCE, _TOLERANCE * (method == "log_density")
            )
            yield f"{method} agrees with survival", _first(~close, times, "it differs")
    for method, expected in (("mean", Family.mean), ("median", Family.median)):
        if dist.traits.defines(method):
            own, derived = float(getattr(dist, method)()), float(expected(dist))
            yield (
                f"{method} agrees with survival",
                None if np.isclose(own, derived, 1e-4, 0) else f"it is {own:.6g}, not {derived:.6g}",
            )


def check_family(family: FamilyLike | Family) -> FamilyCheck:
    """Check a family of your own for the usual slips, in float64.

    It finds a survival that does not fall from 1 to 0, derivatives that are not finite in the tails, and an overridden
    method that disagrees with the others.

    Args:
        family: One member of the family, or the class to have a member chosen.

    Returns:
        A verdict that prints as a table, and is true if nothing is wrong.

    Examples:
        >>> import jaxcens as jc
        >>> class Stalls(jc.Family):
        ...     scale = jc.positive()
        ...
        ...     def cumulative_hazard(self, t):
        ...         return t / (t + self.scale)
        >>> jc.check_family(Stalls).findings["survival falls to 0"]
        'it ends at 0.3679'
    """
    with own_settings(), np.errstate(all="ignore"):
        if isinstance(family, Family) or (isinstance(family, str) and family.endswith(")")):
            dist = as_distribution(family)
            as_family(type(dist))
        else:
            kind = as_family(family)  # unequal values other than 1, which would hide a swap or a missing factor
            dist = kind(
                *(
                    float(allowed.from_link(jnp.asarray(0.3 + 0.2 * i)))
                    for i, allowed in enumerate(kind.parameters.values())
                )
            )
        dist = jax.tree.map(float, dist)
        findings = dict(_survival_checks(dist))
        if not any(findings.values()):
            solve = dist.time_at_hazard if dist.traits.real_line else dist.solved_time_at_hazard
            times: Time = jax.jit(solve)(jnp.append(_BODY, _TAILS))
            # Where a formula breaks down, the search stops on either side of the break. Look just past it.
            probes = times.value * (1 + 1e-9)
            if dist.traits.has_ends:
                lower, upper = dist.support()
                probes = jnp.where((probes > lower) & (probes < upper), probes, times.value[len(_BODY) // 2])
            findings |= _derivative_checks(dist, probes if dist.traits.real_line else probes[np.abs(times.log) < 300])
            findings |= _override_checks(dist, times.value[: len(_BODY)])
    return FamilyCheck(dist, findings)
