"""Keep one object of a kind for each viewer, for as long as that viewer lives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

Kept = TypeVar("Kept")


def per_viewer(make: Callable[[Any], Kept]) -> Callable[[Any], Kept]:
    """Return a function that gives a viewer's own ``make(viewer)``, which must not refer to the viewer strongly."""
    made: WeakKeyDictionary[Any, Kept] = WeakKeyDictionary()

    def of(viewer: Any) -> Kept:
        viewer = unwrap(viewer)
        if viewer not in made:
            made[viewer] = make(viewer)
        return made[viewer]

    return of


def unwrap(proxy: Any) -> Any:
    """Return the object behind one of napari's proxies, on which ``is`` would fail."""
    return getattr(proxy, "__wrapped__", proxy)
