from typing import Annotated

from typer import Option

from jaxcens.cli import common
from jaxcens.support import store
from jaxcens.support.errors import InputError


def cache(
    clear: Annotated[bool, Option("--clear", help="Remove every kept kernel.")] = False,
    as_json: common.Json = False,
) -> None:
    """Show or clear the compiled kernels that are kept on disk.

    They spare the next run its compiling, and can be removed at any time. JAXCENS_CACHE names another folder, and
    JAXCENS_CACHE=off keeps none.

    \b
    Examples:
      jaxcens cache
      jaxcens cache --clear
    """
    place = store.folder()
    if clear and place:
        store.shrink(place, 0)
        if left := store.entries(place):
            raise InputError(f"cannot remove {left[0][0]}. Check the folder's permissions.")
    sizes = [found.st_size for _, found in store.entries(place)] if place else []
    reason = store.objection(place) if place else "JAXCENS_CACHE is off."
    if as_json:
        facts = {"folder": place and str(place), "in_use": not reason, "kernels": len(sizes), "bytes": sum(sizes)}
        return common.print_json(facts | {"most_bytes": store.MOST_BYTES})
    if place:
        print(f"{place}: {len(sizes):,} kernels, {sum(sizes) / 2**20:.1f} MB of at most {store.MOST_BYTES // 2**20} MB")
    if reason:
        print(f"The cache is not used, because {reason}")
    return None
