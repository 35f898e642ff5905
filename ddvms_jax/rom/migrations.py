"""Read a ROM file of any version, as the parts that today's model has."""

import json
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from ddvms_jax.dynamics.equation import Equation
from ddvms_jax.dynamics.model import Model, galerkin_model
from ddvms_jax.dynamics.network import NeuralClosure
from ddvms_jax.dynamics.operators import Operators
from ddvms_jax.reduction.basis import Basis
from ddvms_jax.rom.record import Candidates, Choice, Selection, Training
from ddvms_jax.rom.trust import Trust, Untested, normal_width
from ddvms_jax.storage.files import read_array, read_optional
from ddvms_jax.storage.mesh import read_mesh
from ddvms_jax.storage.storables import read_storables

Parts = dict[str, Any]


def read_parts(file: h5py.File) -> Parts:
    """Versions 3 and 4 only added parts, which have defaults."""
    version = file.attrs["version"]
    parts = _read_version_1(file) if version == 1 else read_storables(file)
    if version < 3 and isinstance(parts["trust"], Trust):
        parts["trust"] = _rescale_showcase(parts["trust"])
    if version < 5:
        parts["dynamics"], parts["coordinates"] = _join_dynamics(parts), _join_coordinates(parts)
    return parts


# Up to version 4


def _join_dynamics(parts: Parts) -> Any:
    """Take out the equation, how it is stepped, and any memory, which were separate parts."""
    equation = {key: parts.pop(key) for key in ("model", "stepper", "max_step")}
    equation["smoothing"] = parts.pop("smoothing", 0.0)
    if (memory := parts.pop("memory", None)) is None:
        return Equation.from_stored(equation)
    return replace(memory, equation=equation["model"].known)


def _join_coordinates(parts: Parts) -> Any:
    """Take out the basis and any decoder, which stood beside it."""
    basis, decoder = parts.pop("basis"), parts.pop("decoder", None)
    return basis if decoder is None else replace(decoder, inner=basis)


# Version 2


def _rescale_showcase(trust: Trust, level: float = 0.9) -> Trust:
    """The pictured deviation was the scale of Student's t with two degrees of freedom."""
    factor = level * np.sqrt(2 / (1 - level**2)) / normal_width(level)
    return replace(
        trust,
        showcase=replace(trust.showcase, deviation=factor * trust.showcase.deviation),
        unseen=trust.unseen and _rescale_showcase(trust.unseen),
    )


# Version 1, which had a fixed place for each kind of term


def _read_version_1(file: h5py.File) -> Parts:
    model, group = _read_model(file["model"]), file["basis"]
    arrays: list[Any] = _read_arrays(group, "modes", "duals", "mean", "singular_values")
    layout = tuple(group.attrs["field_shape"].tolist()), model.r, read_mesh(group)
    training = Training(**json.loads(file["training"][()]), input_order=2)
    return {
        "basis": Basis(*arrays, *layout),  # type: ignore[call-arg]
        "model": model,
        "stepper": str(file.attrs["stepper"]),
        "max_step": float(file.attrs["max_step"]),
        "training": replace(training, first_coefficients=tuple(training.first_coefficients)),
        "selection": _read_selection(file["selection"]),
        "trust": Untested(
            "The file is from an older release, with no back-tests.", "Fit the model again."
        ),
    }


def read_operators(group: h5py.Group) -> Operators:
    return Operators(*_read_arrays(group, "constant", "linear", "quadratic"))


def _read_arrays(group: h5py.Group, *names: str) -> list[Any]:
    return [read_array(group[name]) for name in names]


def _read_model(group: h5py.Group) -> Model:
    known = galerkin_model(
        read_operators(group["galerkin"]),
        parametric=read_operators(group["parametric"]) if "parametric" in group else None,
        input_matrix=read_optional(group, "input_matrix"),
    ).known
    fitted: dict[str, Any] = (
        {"network": _read_network(group["network"])} if "network" in group else {}
    )
    return Model(known, fitted).with_closure(read_operators(group["closure"]))


def _read_network(group: h5py.Group) -> NeuralClosure:
    layers = [group[f"layers/{index}"] for index in range(len(group["layers"]))]
    parts = {
        "scales": _read_arrays(group, "state_scale", "rate_scale"),
        "layers": [array for layer in layers for array in _read_arrays(layer, "weight", "bias")],
        "bounded": bool(group.attrs["bounded"]),
    }
    return NeuralClosure.from_stored(parts)


def _read_selection(group: h5py.Group) -> Selection:
    def choice(stored: dict[str, Any] | None) -> Choice | None:
        return None if stored is None else Choice(**stored)

    summary = json.loads(group["summary"][()])
    columns = _read_arrays(group, "r1", "large", "small", "error", "status")
    return replace(
        Selection(**summary),
        large=choice(summary["large"]),
        small=choice(summary["small"]),
        notes=tuple(summary["notes"]),
        candidates=Candidates(tuple(map(choice, summary["candidates"])), *columns),
    )
