"""The ROM file: arrays and JSON text in HDF5, and nothing that executes."""

import json
from dataclasses import asdict, fields, replace
from typing import Any

import equinox as eqx
import h5py
import jax
import numpy as np

from ddvms_jax.data import files
from ddvms_jax.data.mesh import read_mesh, write_mesh
from ddvms_jax.dynamics.model import Model
from ddvms_jax.dynamics.network import NeuralClosure
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.dynamics.steppers import as_stepper, stepper_name
from ddvms_jax.errors import InputError
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.rom.record import Candidates, Choice, Selection, Training

_OPERATORS = ("constant", "linear", "quadratic")
_BASIS = ("modes", "duals", "mean", "singular_values")
_COLUMNS = ("r1", "large", "small", "error", "status")


def write_rom(path: files.PathLike, rom: Any) -> None:
    name = stepper_name(rom.stepper)
    if not _is_standard(rom.stepper, name):
        raise InputError(
            f"The file stores a stepper by name, and this {name} has settings of its own. Save "
            "dataclasses.replace(rom, stepper=...) with a standard one."
        )
    with files.create_hdf5(path, "rom") as file:
        file.attrs.update(stepper=name, max_step=rom.max_step)
        file["training"] = json.dumps(asdict(rom.training))
        basis = file.create_group("basis")
        basis.attrs["field_shape"] = rom.basis.field_shape
        files.write_arrays(basis, **{key: getattr(rom.basis, key) for key in _BASIS})
        write_mesh(basis, rom.basis.mesh)
        _write_model(file.create_group("model"), rom.model)
        _write_selection(file.create_group("selection"), rom.selection)


def read_rom(path: files.PathLike) -> dict[str, Any]:
    """The fields of a ROM."""
    with files.open_hdf5(path, "rom") as file:
        group = file["basis"]
        shape = tuple(group.attrs["field_shape"].tolist())
        arrays: dict[str, Any] = {key: files.read_array(group[key]) for key in _BASIS}
        basis = Basis(**arrays, field_shape=shape, mesh=read_mesh(group))
        model = _read_model(file["model"])
        unknowns, r = int(np.prod(shape)), model.r
        found = [np.shape(x) for x in (basis.modes, basis.duals, basis.mean)]
        found += [x.shape for x in jax.tree.leaves((model.galerkin, model.closure))]
        if found != [(unknowns, r), (unknowns, r), (unknowns,), *[(r,), (r, r), (r, r, r)] * 2]:
            raise ValueError("its arrays do not fit together")
        training = Training(**json.loads(file["training"][()]))
        return {
            "basis": basis,
            "model": jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, model),
            "stepper": as_stepper(str(file.attrs["stepper"])),
            "max_step": float(file.attrs["max_step"]),
            "training": replace(training, first_coefficients=tuple(training.first_coefficients)),
            "selection": _read_selection(file["selection"]),
        }


def write_operators(group: h5py.Group, name: str, operators: Operators | None) -> None:
    if operators is not None:
        arrays = {key: getattr(operators, key) for key in _OPERATORS}
        files.write_arrays(group.create_group(name), **arrays)


def read_operators(group: h5py.Group) -> Operators:
    return Operators(*(files.read_array(group[key]) for key in _OPERATORS))


def _is_standard(stepper: Any, name: str) -> bool:
    try:
        return bool(eqx.tree_equal(as_stepper(stepper), as_stepper(name)))
    except InputError:
        return False


def _write_model(group: h5py.Group, model: Model) -> None:
    for name in ("galerkin", "closure", "parametric"):
        write_operators(group, name, getattr(model, name))
    files.write_arrays(group, input_matrix=model.input_matrix)
    if (network := model.network) is not None:
        stored = group.create_group("network")
        stored.attrs["bounded"] = network.bounded
        files.write_arrays(stored, state_scale=network.state_scale, rate_scale=network.rate_scale)
        for index, layer in enumerate(network.mlp.layers):
            part = stored.create_group(f"layers/{index}")
            files.write_arrays(part, weight=layer.weight, bias=layer.bias)


def _read_model(group: h5py.Group) -> Model:
    return Model(
        read_operators(group["galerkin"]),
        read_operators(group["closure"]),
        read_operators(group["parametric"]) if "parametric" in group else None,
        files.read_optional(group, "input_matrix"),
        _read_network(group["network"]) if "network" in group else None,
    )


def _read_network(group: h5py.Group) -> NeuralClosure:
    layers = [group[f"layers/{index}"] for index in range(len(group["layers"]))]
    arrays = [files.read_array(layer[key]) for layer in layers for key in ("weight", "bias")]
    scales = (files.read_array(group[key]) for key in ("state_scale", "rate_scale"))
    width, depth, bounded = len(arrays[0]), len(layers) - 1, bool(group.attrs["bounded"])
    files.check_size((depth, width, width), "The neural closure")
    blank = NeuralClosure(*scales, width=width, depth=depth, bounded=bounded)
    return eqx.tree_at(
        lambda network: [x for layer in network.mlp.layers for x in (layer.weight, layer.bias)],
        blank,
        arrays,
    )


def _write_selection(group: h5py.Group, selection: Selection) -> None:
    summary = {entry.name: getattr(selection, entry.name) for entry in fields(selection)}
    summary["candidates"] = selection.candidates.choices
    group["summary"] = json.dumps(summary, default=asdict)
    for key in _COLUMNS:
        group.create_dataset(key, data=getattr(selection.candidates, key), compression="gzip")


def _read_selection(group: h5py.Group) -> Selection:
    def choice(stored: dict[str, Any] | None) -> Choice | None:
        return None if stored is None else Choice(**stored)

    summary = json.loads(group["summary"][()])
    choices = tuple(map(choice, summary["candidates"]))
    return replace(
        Selection(**summary),
        large=choice(summary["large"]),
        small=choice(summary["small"]),
        notes=tuple(summary["notes"]),
        candidates=Candidates(choices, *(files.read_array(group[key]) for key in _COLUMNS)),
    )
