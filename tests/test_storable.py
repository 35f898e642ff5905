"""How classes from outside the package are saved."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import h5py
import jax
import numpy as np
import pytest

import ddvms_jax as dv
from ddvms_jax.data.storable import KINDS, Storable
from ddvms_jax.storage.files import create_hdf5
from ddvms_jax.storage.storables import read_storables, write_storables


def save(path, value):
    with create_hdf5(path, "rom") as file:
        write_storables(file, value)


def load(path):
    with h5py.File(path) as file:
        return read_storables(file)


def define(name, module, **options):
    members = {"__module__": module, "__annotations__": {"part": Any}}
    return dataclass(type(name, (Storable,), members, **options))


class Holder(Storable, eqx.Module):
    part: Any


def test_classes_of_one_name_are_told_apart(tmp_path):
    first, second = define("Mesh", "first"), define("Mesh", "second")
    save(tmp_path / "file.h5", [first(1), second(2), dv.Mesh.grid(np.arange(3.0))])
    assert list(map(type, load(tmp_path / "file.h5"))) == [first, second, dv.Mesh]


def test_a_class_may_be_defined_again_moved_or_renamed(tmp_path):
    path = tmp_path / "file.h5"
    save(path, define("Draft", "__main__")(3))
    again = define("Draft", "__main__")
    assert load(path) == again(3)
    del KINDS[again.tag]
    with pytest.raises(dv.InputError, match=r"holds a Draft.*defined in __main__"):
        load(path)
    moved = define("Draft", "library")
    assert load(path) == moved(3)
    renamed = define("Final", "library", tag="Draft")
    assert load(path) == renamed(3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: np.tanh, "Holder.part is a ufunc"),
        (lambda: {"rates": [1, lambda a: a]}, r"Holder.part.rates\[1\] is a function"),
        (lambda: eqx.nn.MLP(1, 1, 1, 0, key=jax.random.key(0)), "Holder.part is a MLP"),
        (lambda: np.array([None, 1]), "Holder.part is an array of object"),
        (lambda: jax.random.key(0), "Holder.part is an array of key"),
        (lambda: {(0, 1): 2}, "Holder.part is a dict"),
    ],
)
def test_a_part_that_no_file_can_hold_is_named(make, message, tmp_path):
    (tmp_path / "file.h5").write_text("precious")
    with pytest.raises(dv.InputError, match=f"{message}.*`stored` and `from_stored`"):
        save(tmp_path / "file.h5", Holder(make()))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_a_class_that_could_not_be_read_back_is_not_saved(tmp_path):
    class Zeros(Storable, eqx.Module):
        values: np.ndarray

        def __init__(self, count):
            self.values = np.zeros(count)

    with pytest.raises(dv.InputError, match=r"Zeros cannot be saved.*`from_stored`"):
        save(tmp_path / "file.h5", Zeros(2))


def test_a_class_can_say_how_its_network_is_saved(tmp_path):
    class Network(Holder):
        def stored(self):
            return {"arrays": jax.tree.leaves(self.part)}

        @classmethod
        def from_stored(cls, parts):
            blank = eqx.nn.Linear(2, 3, key=jax.random.key(0))
            return cls(jax.tree.unflatten(jax.tree.structure(blank), parts["arrays"]))

    save(tmp_path / "file.h5", saved := Network(eqx.nn.Linear(2, 3, key=jax.random.key(1))))
    np.testing.assert_allclose(load(tmp_path / "file.h5").part(np.ones(2)), saved.part(np.ones(2)))
