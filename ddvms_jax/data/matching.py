"""Match names to names and points to points, whatever their order."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from ddvms_jax.errors import InputError, say

#: For each wanted item, which of the given ones it is. None if all are in place.
Order = Int[np.ndarray, " wanted"] | None
Points = Float[np.ndarray, "_ _"]

#: As a fraction of a coordinate's size: what single precision, or six printed digits, lose.
_ROUNDING = 1e-5


class ElsewhereError(InputError):
    """Two sets of points are not the same set."""


def name_order(
    given: Sequence[str], wanted: Sequence[str], who: str, kind: str = "column"
) -> Int[np.ndarray, " wanted"]:
    """Further names are ignored. Case and spaces count only where they tell names apart."""
    for key in (str, lambda name: "".join(name.casefold().split())):
        places = {key(name): index for index, name in enumerate(given)}
        keys = [key(name) for name in wanted]
        if len(places) == len(given) and len(set(keys) & set(places)) == len(wanted):
            return np.array([places[spelling] for spelling in keys], int)
    if len(given) == len(wanted) == 1:
        say(f"{who} has the one {kind} {given[0]!r}, which was taken for {wanted[0]!r}.")
        return np.zeros(1, int)
    lacking = [name for name in wanted if name not in given] or list(wanted)
    raise InputError(
        f"{who} has no {kind} {_list_names(lacking)}, but {_list_names(given)}. They are "
        f"matched by name, so give it {_list_names(wanted)}."
    )


def unless_same(order: Int[np.ndarray, " wanted"], count: int) -> Order:
    return None if np.array_equal(order, np.arange(count)) else order


def point_order(given: Points, wanted: Points, who: str) -> Order:
    """A point may be there several times, as on the border between two processors' pieces."""
    width = max(given.shape[1], wanted.shape[1])
    given, wanted = (np.pad(x * 1.0, ((0, 0), (0, width - x.shape[1]))) for x in (given, wanted))
    if np.array_equal(given, wanted, equal_nan=True):
        return None
    order = _nearest(np.nan_to_num(given), np.nan_to_num(wanted))
    if order is None:
        raise ElsewhereError(
            f"{who} lies on other points than the data before it. Put them on one mesh."
        )
    return unless_same(order, len(given))


def _nearest(given: Points, wanted: Points) -> Order:
    from scipy.spatial import KDTree

    if not (len(given) and len(wanted)):
        return None
    # Far from the origin, rounding may exceed the spacing. Then only the nearest is meant.
    slack = min(_ROUNDING * np.abs(wanted).max(), 1e-3 * np.ptp(wanted, axis=0).max() or np.inf)
    tree = KDTree(wanted)
    (apart, places), (_, homes) = tree.query(given), tree.query(wanted)
    if apart.max() > slack:
        return None
    have, need = (np.bincount(x, minlength=len(wanted)) for x in (places, homes))
    if np.any((have == 0) & (need > 0)):
        return _through_neighbours(given, wanted, slack)
    # Copies of a point keep their order, since a field may jump between them.
    ranks = np.empty(len(homes), int)
    ranks[np.argsort(homes, stable=True)] = np.arange(len(homes)) - np.repeat(
        need.cumsum() - need, need
    )
    firsts = have.cumsum() - have
    return np.argsort(places, stable=True)[firsts[homes] + np.minimum(ranks, have[homes] - 1)]


def _through_neighbours(given: Points, wanted: Points, slack: float) -> Order:
    """For copies of a point that differ by rounding."""
    from scipy.spatial import KDTree

    apart, order = KDTree(given).query(wanted)
    return order if apart.max() <= slack else None


def _list_names(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
