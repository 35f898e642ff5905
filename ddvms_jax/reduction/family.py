"""Formulas of the parameters in which a family of systems is affine."""

from itertools import combinations, combinations_with_replacement

import numpy as np
from jaxtyping import Float

from ddvms_jax.dynamics.formulas import evaluate

Points = Float[np.ndarray, "cases parameters"]

#: The most formulas. Each costs a projection of the system.
MOST_FORMULAS = 24
#: The highest degree of a polynomial that stands in for any other smooth function.
_DEGREE = 8


def find_formulas(
    points: Points, rates: Float[np.ndarray, "cases values"], tolerance: float
) -> tuple[list[str], float]:
    """With the share of the `rates` at the `points` that they miss. Plain ones are tried first."""
    plain = list_plain(points)
    for library in (plain, plain + list_polynomials(points, _DEGREE)):
        formulas, misfit = _pursue(library, points, rates, tolerance)
        if misfit <= tolerance:
            break
    return formulas, misfit


def list_plain(points: Points) -> list[str]:
    """Powers and logarithms of one parameter, and products and ratios of two."""
    varying, singles, powers = np.flatnonzero(np.ptp(points, axis=0) > 0), [], {}
    for k in varying:
        is_positive = points[:, k].min() > 0
        powers[k] = [f"p{k}", *[f"1 / p{k}"] * int(is_positive)]
        rest = (
            [f"1 / p{k} ** 2", f"sqrt(p{k})", f"1 / sqrt(p{k})", f"log(p{k})"]
            if is_positive
            else []
        )
        singles += [*powers[k], f"p{k} ** 2", f"p{k} ** 3", f"sin(p{k})", f"cos(p{k})", *rest]
    return singles + [
        f"({a}) * ({b})" for j, k in combinations(varying, 2) for a in powers[j] for b in powers[k]
    ]


def list_polynomials(points: Points, degree: int, most: int = 500) -> list[str]:
    """In each parameter, or its logarithm if it spans a decade, on a range from -1 to 1."""
    units, formulas = [], list[str]()
    for k in np.flatnonzero(np.ptp(points, axis=0) > 0):
        low, high = points[:, k].min(), points[:, k].max()
        name, (low, high) = (
            (f"log(p{k})", np.log([low, high])) if 0 < 10 * low <= high else (f"p{k}", (low, high))
        )
        units.append(f"(({name} - {(low + high) / 2:.9g}) / {(high - low) / 2:.3g})")
    for total in range(1, degree + 1):
        picks = [x for x in combinations_with_replacement(units, total) if len(set(x)) <= 3]
        if formulas and len(formulas) + len(picks) > most:
            break
        formulas += [
            " * ".join(f"{x} ** {pick.count(x)}" for x in dict.fromkeys(pick)) for pick in picks
        ]
    return formulas


def _pursue(
    library: list[str], points: Points, rates: np.ndarray, tolerance: float
) -> tuple[list[str], float]:
    """Add the formula that explains the most of what is left, and then drop those made needless."""
    columns = np.column_stack([evaluate(x, points) for x in library])
    columns, apart = columns - columns.mean(axis=0), rates - rates.mean(axis=0)
    columns, size = columns / np.linalg.norm(columns, axis=0), np.abs(rates).max() or 1.0

    def remove(values: np.ndarray, picks: list[int]) -> np.ndarray:
        frame = np.linalg.qr(columns[:, picks]).Q
        return values - frame @ (frame.T @ values)

    def measure(picks: list[int]) -> float:
        return float(np.abs(remove(apart, picks)).max() / size)

    picks: list[int] = []
    while measure(picks) > tolerance and len(picks) < min(MOST_FORMULAS, len(points) // 2):
        rest = remove(columns, picks)
        norms = np.linalg.norm(rest, axis=0)
        gains = np.linalg.norm(remove(apart, picks).T @ rest, axis=0) / np.where(
            norms > 1e-7, norms, np.inf
        )
        if not gains.any():
            break
        picks.append(int(gains.argmax()))
    for pick in picks[::-1]:
        if len(others := [x for x in picks if x != pick]) and measure(others) <= tolerance:
            picks = others
    return [library[k] for k in picks], measure(picks)
