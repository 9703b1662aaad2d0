"""The built-in schemes. A `@final` class in this folder has its `name` in the notation, and its class in `jaxcens`."""

from jaxcens.schemes.base import Scheme
from jaxcens.support.discovery import final_classes_in

SCHEMES: dict[str, type[Scheme]] = final_classes_in(__name__)
