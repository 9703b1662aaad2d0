"""`jax.jit` for the traceable layer, whose functions may be given a user's own family or scheme."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import find_top_trace

from jaxcens.runtime import user_state
from jaxcens.runtime.compiling import SOUND, accepted
from jaxcens.runtime.settings import broadcasting

_users_code_in = functools.lru_cache(256)(user_state.users_code_in)


def jitted(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Callable[..., Any]:
    """Jit a function, and trace it again whenever the user's code in its arguments would trace differently.

    JAX takes compiler options only for an outermost call. Inside a user's transformation, their own options hold.
    """

    @functools.wraps(function)
    def versioned(code: tuple[Any, ...], *args: Any) -> Any:
        with user_state.tracing(_users_code_in(code[0]), code[1]), broadcasting():
            return function(*args)

    del versioned.__wrapped__  # JAX would match the static arguments against that signature

    @functools.cache
    def compiled(is_outermost: bool) -> Any:
        options = accepted(*SOUND.items()) if is_outermost else None
        return jax.jit(versioned, static_argnums=(0, *(i + 1 for i in static)), compiler_options=options)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        settings = jax.tree.structure([x for i, x in enumerate(args) if i not in static]), *(args[i] for i in static)
        is_outermost = type(find_top_trace(())).__name__ == "EvalTrace"
        return compiled(is_outermost)((settings, user_state.versions_of(_users_code_in(settings))), *args)

    return call
