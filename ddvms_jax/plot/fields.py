"""Fields in one and two dimensions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.tri import Triangulation

from ddvms_jax.data.checks import number_array
from ddvms_jax.data.mesh import Mesh
from ddvms_jax.errors import InputError
from ddvms_jax.plot.flat import flat, varying_axes
from ddvms_jax.plot.style import NEUTRAL, axes, finish, line_style, literal
from ddvms_jax.reduction.basis import Basis

Limits = tuple[float, float] | None


def field(
    values: Float[ArrayLike, "..."],
    mesh: Mesh | None = None,
    ax: Axes | None = None,
    *,
    name: str = "u",
    limits: Limits = None,
    colorbar: bool = True,
) -> Axes:
    """A curve in 1D, or a picture in 2D. On a mesh, a field with components shows its magnitude."""
    ax = axes(ax)
    array = _scalar(values, mesh)
    if _is_curve(array, mesh):
        ax.plot(_positions(array, mesh), array, color=NEUTRAL[0])
        if limits is not None:
            ax.set_ylim(limits)
        return finish(ax, "x" if mesh else "index", literal(name))
    image = _picture(ax, array, mesh, limits or _range(array))
    if colorbar:
        ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label=literal(name))
    return ax


def modes(
    basis: Basis,
    numbers: tuple[int, ...] = (1, 2, 3),
    ax: Axes | None = None,
    *,
    variable: str | None = None,
) -> Axes:
    """Modes, counted from 1: several curves in 1D, or the first of `numbers` in 2D.

    Of several variables, one is drawn: by default the first.
    """
    chosen = [number for number in numbers if 1 <= number <= basis.r]
    if not chosen:
        raise InputError(f"The basis has modes 1 to {basis.r}. Choose among those.")
    shaped = np.asarray(basis.as_fields(np.asarray(basis.modes).T[np.array(chosen) - 1]))
    if variable is None and any(member.size > 1 for member in basis.variables.members):
        variable = next(iter(basis.variables))
    if variable is not None:
        shaped = basis.variables.named(variable).of(shaped.reshape(len(chosen), -1))
    of = "" if variable is None else f" of {variable}"
    if basis.mesh is None:
        shaped = shaped.reshape(len(shaped), *([n for n in shaped.shape[1:] if n > 1] or [1]))
    if not _is_curve(_scalar(shaped[0], basis.mesh), basis.mesh):
        return field(shaped[0], basis.mesh, ax, name=f"mode {chosen[0]}{of}")
    ax = axes(ax)
    for index, (number, mode) in enumerate(zip(chosen, shaped, strict=True)):
        curve, colour = _scalar(mode, basis.mesh), NEUTRAL[index % len(NEUTRAL)]
        ax.plot(_positions(curve, basis.mesh), curve, color=colour, label=f"mode {number}")
    shown = "magnitude" if basis.paired else "value"
    return finish(ax, "x" if basis.mesh else "index", literal(f"{shown}{of}"))


def space_time(
    times: Float[ArrayLike, " times"],
    states: Float[ArrayLike, "times x"],
    mesh: Mesh | None = None,
    ax: Axes | None = None,
    *,
    limits: Limits = None,
) -> Axes:
    """A one-dimensional field against space and time."""
    ax, array = axes(ax), _real(states)
    if array.ndim != 2 or array.shape[:1] != np.shape(times):
        raise InputError(f"The states have shape {array.shape}. Give an array (times, x).")
    low, high = limits or _range(array)
    rows, columns = (slice(None, None, length // 400 + 1) for length in array.shape)
    x, t = _positions(array[0], mesh)[columns], np.asarray(times)[rows]
    ax.pcolormesh(x, t, array[rows, columns], vmin=low, vmax=high, rasterized=True)
    ax.set(xlabel="x" if mesh else "index", ylabel="time")
    return ax


def animation(
    times: Float[ArrayLike, " times"],
    runs: Mapping[str, Float[ArrayLike, "times *field"]],
    mesh: Mesh | None = None,
    frames: int = 60,
) -> FuncAnimation:
    """Runs side by side, on the first one's scale. Use `.to_jshtml()` or `.save("run.gif")`."""
    import matplotlib.pyplot as plt

    grid = np.asarray(times)
    rows = np.unique(np.linspace(0, len(grid) - 1, frames).astype(int))
    shown = [np.array([_scalar(np.asarray(u)[i], mesh) for i in rows]) for u in runs.values()]
    low, high = _range(shown[0])
    figure, panels = plt.subplots(
        1, len(runs), figsize=(4 * len(runs), 3.2), layout="constrained", squeeze=False
    )
    setters: list[Any] = []
    for ax, label, states in zip(panels[0], runs, shown, strict=True):
        ax.set_title(literal(label))
        if _is_curve(states[0], mesh):
            (line,) = ax.plot(_positions(states[0], mesh), states[0], **line_style(label, ax))
            margin = 0.1 * (high - low)
            ax.set(xlabel="x" if mesh else "index", ylabel="u", ylim=(low - margin, high + margin))
            setters.append(line.set_ydata)
        else:
            image = _picture(ax, states[0], mesh, (low, high))
            setters.append(lambda u, image=image: image.set_array(u.T))

    def show(frame: int) -> list[Any]:
        for setter, states in zip(setters, shown, strict=True):
            setter(states[frame])
        return [figure.suptitle(f"t = {grid[rows[frame]]:.4g}")]

    plt.close(figure)
    return FuncAnimation(figure, show, len(rows), interval=80)


def _real(values: ArrayLike) -> np.ndarray:
    """A complex field shows its magnitude."""
    array = number_array(values, "the field")
    return np.abs(array) if array.dtype.kind == "c" else array


def _scalar(values: ArrayLike, mesh: Mesh | None) -> np.ndarray:
    array = _real(values)
    if mesh is None:
        if array.ndim not in (1, 2):
            raise InputError(f"The field has shape {array.shape}. Give a 1D or 2D slice of it.")
        return array
    on_points = array.size % len(mesh.points) == 0 and array.shape[:1] != (mesh.cell_count,)
    on_points = on_points or mesh.holds_on_points(array.shape)
    array = array.reshape(len(mesh.points) if on_points else mesh.cell_count, -1)
    return array[:, 0] if array.shape[1] == 1 else np.linalg.norm(array, axis=1)


def _is_curve(array: np.ndarray, mesh: Mesh | None) -> bool:
    return array.ndim == 1 if mesh is None else len(varying_axes(mesh)) == 1


def _positions(array: np.ndarray, mesh: Mesh | None) -> np.ndarray:
    if mesh is None:
        return np.arange(len(array))
    x = mesh.points[:, varying_axes(mesh)[0]]
    if len(array) == len(x):
        return x
    return np.concatenate([x[corners].mean(axis=1) for _, corners in mesh.cells])


def _range(array: np.ndarray) -> tuple[float, float]:
    finite = array[np.isfinite(array)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)


def _picture(ax: Axes, array: np.ndarray, mesh: Mesh | None, limits: tuple[float, float]) -> Any:
    low, high = limits
    style: dict[str, Any] = {"vmin": low, "vmax": high}
    if min(-low, high) > 0.2 * max(-low, high):
        style = {"vmin": -max(-low, high), "vmax": max(-low, high), "cmap": "RdBu_r"}
    if mesh is None:
        ax.set(xlabel="first index", ylabel="second index")
        return ax.imshow(array.T, origin="lower", **style)
    plane = flat(mesh)
    (left, bottom), (right, top) = plane.points.min(axis=0), plane.points.max(axis=0)
    x, y = plane.labels
    ax.set(xlabel=x, ylabel=y, aspect="equal", xlim=(left, right), ylim=(bottom, top))
    if len(array) != len(mesh.points):
        owners = np.concatenate([cells for cells, _ in plane.blocks])
        polygons = [polygon for _, rows in plane.blocks for polygon in plane.points[rows]]
        # In the cells' own order, so that an animation can set new values.
        image = PolyCollection([polygons[k] for k in np.unique(owners, return_index=True)[1]])
        image.set(array=array[np.unique(owners)], edgecolor="face", linewidth=0.2, rasterized=True)
        image.set(cmap=style.get("cmap"), clim=(style["vmin"], style["vmax"]))
        return ax.add_collection(image)
    if (triangles := plane.triangles()) is None:
        across, up = plane.points.T
        return ax.scatter(across, up, 3e4 / max(len(array), 300), array, linewidths=0, **style)
    hidden = ~np.isfinite(array[triangles]).all(axis=1)
    triangulation = Triangulation(plane.points[:, 0], plane.points[:, 1], triangles, hidden)
    return ax.tripcolor(triangulation, array, shading="gouraud", rasterized=True, **style)
