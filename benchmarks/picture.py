"""Draw the README's picture."""

from common import DOCS

import ddvms_jax as dv

if __name__ == "__main__":
    example = dv.Example("burgers", r=7)
    roms = {
        "Galerkin": dv.select(example.training, closure="none", bounded=False, **example.options),
        "3S": dv.select(example.training, **example.options),
    }
    next(iter(example.figures(roms).values())).savefig(DOCS / "burgers.png", dpi=100)
