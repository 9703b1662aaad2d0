"""The built-in families. A `@final` class in this folder has its `name` in the notation, and its class in `jaxcens`."""

from jaxcens.families.base import Family
from jaxcens.support.discovery import final_classes_in

FAMILIES: dict[str, type[Family]] = final_classes_in(__name__)
