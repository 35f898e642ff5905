"""The model as users hold it: its fitted parts, and the pages that are made from them."""

from dataclasses import fields
from typing import Self, final

from ddvms_jax.rom.fitted import FittedModel
from ddvms_jax.rom.storage import read_rom
from ddvms_jax.storage.files import PathLike


@final
class ROM(FittedModel):
    """A fitted reduced order model. It is an immutable pytree."""

    @classmethod
    def of(cls, model: FittedModel) -> Self:
        return cls(**{part.name: getattr(model, part.name) for part in fields(model)})

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page on the fit, and on how far to trust it."""
        from ddvms_jax.report.fit import write_report  # matplotlib is slow to import

        write_report(self, path)

    def _repr_html_(self) -> str:
        from ddvms_jax.report.fit import summary

        return summary(self)


def load(path: PathLike) -> ROM:
    """Read a file written by `ROM.save`."""
    return ROM(**read_rom(path))
