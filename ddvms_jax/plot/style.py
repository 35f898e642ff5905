"""What all figures share."""

from typing import Any

from matplotlib.axes import Axes

# The Okabe-Ito colours, which colour-blind readers can tell apart.
# The FOM is wide and pale, so that a model which lies on it still shows.
_MODELS: dict[str, dict[str, Any]] = {
    "FOM": {"color": "black", "linewidth": 3.2, "alpha": 0.35, "zorder": 2.1},
    "Galerkin": {"color": "#E69F00", "linewidth": 1.2},
    "2S": {"color": "#009E73", "linewidth": 1.3, "zorder": 2.2},
    "3S": {"color": "#56B4E9", "linewidth": 1.3, "linestyle": "--", "zorder": 2.3},
    "refined": {"color": "#CC79A7", "linewidth": 1.3, "linestyle": ":", "zorder": 2.4},
}
#: For curves that are not models, so that they are not taken for one.
NEUTRAL = ("#332288", "#882255", "#777777", "#999933", "#AA4499", "#661100")


def line_style(label: str, ax: Axes) -> dict[str, Any]:
    """By the label's first word, so that "FOM projection" is drawn like "FOM"."""
    other = {"color": NEUTRAL[len(ax.lines) % len(NEUTRAL)], "zorder": 2.2}
    return {"label": literal(label), **_MODELS.get(label.split(" ")[0].rstrip(","), other)}


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7, 3.6), layout="constrained")[1]


def finish(ax: Axes, x: str, y: str) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")
    return ax
