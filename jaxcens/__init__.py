"""Censored life tests in JAX. The names here are the whole public interface; the modules behind them may change.

`__init__.pyi` lists them. Each is imported on first use, so that `jaxcens --help` does not wait for JAX.
"""

from typing import Any

import lazy_loader

from jaxcens.support.version import __version__ as __version__

_listed, _, _names = lazy_loader.attach_stub(__name__, __file__)


def _catalogue() -> dict[str, type]:
    """The families and schemes, which are public whether or not they are listed."""
    from jaxcens.families import FAMILIES
    from jaxcens.schemes import SCHEMES

    return {kind.__name__: kind for kind in (*FAMILIES.values(), *SCHEMES.values())}


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return __dir__()
    is_unlisted = name not in _names and name[:1].isupper() and name in _catalogue()
    return globals().setdefault(name, _catalogue()[name] if is_unlisted else _listed(name))


def __dir__() -> list[str]:
    return sorted({*_names, *_catalogue()})
