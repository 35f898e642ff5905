"""Version 1 of the ROM file, which had a fixed place for each kind of term."""

import json
from dataclasses import replace
from typing import Any

import h5py

from ddvms_jax.dynamics.model import Model, galerkin_model
from ddvms_jax.dynamics.network import NeuralClosure
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.rom.record import Candidates, Choice, Selection, Training
from ddvms_jax.rom.trust import Untested
from ddvms_jax.storage.files import read_array, read_optional
from ddvms_jax.storage.mesh import read_mesh


def read_version_1(file: h5py.File) -> dict[str, Any]:
    model, group = _model(file["model"]), file["basis"]
    arrays: list[Any] = _arrays(group, "modes", "duals", "mean", "singular_values")
    layout = tuple(group.attrs["field_shape"].tolist()), model.r, read_mesh(group)
    training = Training(**json.loads(file["training"][()]), input_order=2)
    return {
        "basis": Basis(*arrays, *layout),  # type: ignore[call-arg]
        "model": model,
        "stepper": str(file.attrs["stepper"]),
        "max_step": float(file.attrs["max_step"]),
        "training": replace(training, first_coefficients=tuple(training.first_coefficients)),
        "selection": _selection(file["selection"]),
        "trust": Untested(
            "The file is from an older release, with no back-tests.", "Fit the model again."
        ),
    }


def read_operators(group: h5py.Group) -> Operators:
    return Operators(*_arrays(group, "constant", "linear", "quadratic"))


def _arrays(group: h5py.Group, *names: str) -> list[Any]:
    return [read_array(group[name]) for name in names]


def _model(group: h5py.Group) -> Model:
    known = galerkin_model(
        read_operators(group["galerkin"]),
        parametric=read_operators(group["parametric"]) if "parametric" in group else None,
        input_matrix=read_optional(group, "input_matrix"),
    ).known
    fitted: dict[str, Any] = {"network": _network(group["network"])} if "network" in group else {}
    return Model(known, fitted).with_closure(read_operators(group["closure"]))


def _network(group: h5py.Group) -> NeuralClosure:
    layers = [group[f"layers/{index}"] for index in range(len(group["layers"]))]
    parts = {
        "scales": _arrays(group, "state_scale", "rate_scale"),
        "layers": [array for layer in layers for array in _arrays(layer, "weight", "bias")],
        "bounded": bool(group.attrs["bounded"]),
    }
    return NeuralClosure.from_stored(parts)


def _selection(group: h5py.Group) -> Selection:
    def choice(stored: dict[str, Any] | None) -> Choice | None:
        return None if stored is None else Choice(**stored)

    summary = json.loads(group["summary"][()])
    columns = _arrays(group, "r1", "large", "small", "error", "status")
    return replace(
        Selection(**summary),
        large=choice(summary["large"]),
        small=choice(summary["small"]),
        notes=tuple(summary["notes"]),
        candidates=Candidates(tuple(map(choice, summary["candidates"])), *columns),
    )
