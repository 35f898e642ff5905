"""Join several fields of a file into one state, and name its variables."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ddvms_jax.data.labels import Field, Labels
from ddvms_jax.data.stored import Slab, StoredArray
from ddvms_jax.data.variables import Variables, vector_names
from ddvms_jax.formats.contents import About

_VELOCITY = ({"u", "v"}, {"u", "w"}, {"v", "w"}, {"u", "v", "w"})
# A unit in brackets, or a number: what is left of a column's name says which quantity it is.
_DECORATION = re.compile(r"\s*[(\[].*|[ _.:@=-]*[\d.]+")
_UNIT = re.compile(r"\s*[(\[].*")


def join_fields(
    parts: Mapping[str, tuple[StoredArray, About]],
) -> tuple[StoredArray, Variables, Labels]:
    """Fields with the same axes get them in the same order."""
    arrays: dict[str, StoredArray] = {}
    labels: list[Labels] = []
    for name, (array, about) in parts.items():
        field_labels = Labels({name: Field()}) if about.labels is None else about.labels
        axes, wanted = (
            field_labels.of(name).dimensions,
            labels[0].of(None).dimensions if labels else (),
        )
        if axes != wanted and sorted(axes) == sorted(wanted):
            array = array.transposed((0, *(axes.index(axis) + 1 for axis in wanted)))
            field_labels = replace(
                field_labels, fields={name: replace(field_labels.of(name), dimensions=wanted)}
            )
        arrays[name] = array
        labels.append(field_labels)
    return *_as_one(arrays), sum(labels[1:], labels[0])


def _as_one(parts: Mapping[str, StoredArray]) -> tuple[StoredArray, Variables]:
    """Fields of one shape become components. Others follow one another."""
    names, arrays = list(parts), list(parts.values())
    if len(arrays) == 1:
        return arrays[0], Variables()
    count, written = arrays[0].shape[0], all(array.written for array in arrays)
    by_step = all(array.by_step for array in arrays)
    if len({array.shape for array in arrays}) == 1:

        def components(slab: Slab) -> np.ndarray:
            return np.stack([array.read(slab[:-1]) for array in arrays[slab[-1]]], axis=-1)

        variables = Variables.components(names, arrays[0].shape[1:], vectors(names))
        return StoredArray((*arrays[0].shape, len(arrays)), components, written, by_step), variables
    edges = np.cumsum([0, *(math.prod(array.shape[1:]) for array in arrays)]).tolist()

    def blocks(slab: Slab) -> np.ndarray:
        start, stop, _ = slab[1].indices(edges[-1])
        return np.hstack(
            [
                array.flat(slab[0], max(start, first) - first, min(stop, last) - first)
                for array, first, last in zip(arrays, edges, edges[1:], strict=False)
                if first < stop and start < last
            ]
        )

    shapes = {name: array.shape[1:] for name, array in parts.items()}
    return StoredArray((count, edges[-1]), blocks, written, by_step), Variables.blocks(
        shapes, vectors(names)
    )


def column_variables(headings: Sequence[str]) -> Variables:
    """Named columns. Those of one quantity, such as p1 and p2, share a scale."""
    quantities = [_DECORATION.sub("", heading) for heading in headings]
    distinct = list(dict.fromkeys(quantities))
    vector = dict(zip(distinct, vectors(distinct), strict=True))
    if len(distinct) < 2 or len(set(headings)) < len(headings) or not all(distinct):
        return Variables()
    shared = [vector[name] for name in quantities]
    counts = Counter(shared)
    names = [x if counts[x] > 1 else heading for heading, x in zip(headings, shared, strict=True)]
    return Variables.blocks(dict.fromkeys(headings, ()), names)


def short_name(name: str) -> str:
    """Without the groups that it lies in. The slash in a unit such as [m/s] parts none."""
    return re.sub(r"^[^(\[]*/", "", name)


def vectors(names: Sequence[str]) -> list[str]:
    """In a file, u, v and w together are a velocity."""
    short = [short_name(_UNIT.sub("", name)).lower().removeprefix("velocity ") for name in names]
    letters = [name for name in short if name in ("u", "v", "w")]
    together = set(letters) in _VELOCITY and len(set(letters)) == len(letters)
    pairs = zip(short, vector_names([_UNIT.sub("", name) for name in names]), strict=True)
    return ["velocity" if together and letter in letters else vector for letter, vector in pairs]
