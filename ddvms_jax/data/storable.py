"""Parts of a model that a file can name, so that a new kind needs no change to the storage."""

from dataclasses import fields
from typing import Any, ClassVar, Self

#: A file can only ever bring to life a class that is listed here.
KINDS: dict[str, type["Storable"]] = {}


class Storable:
    """A dataclass of arrays, numbers, text, tuples, dictionaries and other such parts.

    A file names it by its `tag`, which must never change. The class itself may be renamed.
    """

    tag: ClassVar[str]

    def __init_subclass__(cls, tag: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.tag = tag or cls.__name__
        KINDS[cls.tag] = cls

    def stored(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}  # type: ignore[arg-type]

    @classmethod
    def from_stored(cls, parts: dict[str, Any]) -> Self:
        return cls(**parts)
