"""Parts of a model that a file can name, so that a new kind needs no change to the storage."""

from dataclasses import fields
from typing import Any, ClassVar, Self

#: By tag. A file can only ever bring to life a class that is listed here.
KINDS: dict[str, type["Storable"]] = {}


class Storable:
    """A dataclass of arrays, numbers, text, tuples, dictionaries and other such parts.

    A class that holds anything else says how it is saved, with `stored` and `from_stored`.

    A file names a class by its `tag`. Ours each give one, which must never change, or are not
    stored. A class from outside the package is tagged "module:Name", so it can have any name.
    """

    tag: ClassVar[str]

    def __init_subclass__(cls, tag: str = "", **options: Any) -> None:
        super().__init_subclass__(**options)
        is_ours = cls.__module__.partition(".")[0] == "ddvms_jax"
        cls.tag = tag if is_ours else f"{cls.__module__}:{tag or cls.__name__}"
        if cls.tag:
            # A class that is defined again, as in a notebook, becomes the latest.
            KINDS.pop(cls.tag, None)
            KINDS[cls.tag] = cls

    def stored(self) -> dict[str, Any]:
        """The parts to save, by name."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}  # type: ignore[arg-type]

    @classmethod
    def from_stored(cls, parts: dict[str, Any]) -> Self:
        """Make it again from what `stored` gave. Lists come back as tuples, arrays as NumPy's."""
        return cls(**parts)


def find_kinds(tag: str) -> list[type[Storable]]:
    """The classes that a tag in a file may mean, the likeliest first.

    After the class with that very tag come those from outside with its name, the latest first. A
    class may have moved from a script to a module, and older files hold its name alone.
    """
    ending = ":" + tag.rpartition(":")[2]
    namesakes = [kind for key, kind in reversed(KINDS.items()) if key.endswith(ending)]
    return list(dict.fromkeys([KINDS[tag], *namesakes])) if tag in KINDS else namesakes
