"""The pieces from which the schema is built. Each writes one shape of thing as JSON, and reads it back."""

from collections.abc import Callable
from typing import Any

from mixedglm._types import Array
from mixedglm.saving import values


class UnknownKey(LookupError):
    """The document has something that this release would ignore."""


class Codec:
    """Any value that `values` knows."""

    def write(self, value: Any, arrays: list[Array]) -> Any:
        return values.encode(value, arrays)

    def read(self, saved: Any, arrays: list[Array]) -> Any:
        return values.decode(saved, arrays)


VALUE = Codec()


class Many(Codec):
    """A JSON list, which is read as a `container`."""

    def __init__(self, item: Codec, container: Callable[[Any], Any] = tuple) -> None:
        self.item, self.container = item, container

    def write(self, value: Any, arrays: list[Array]) -> Any:
        return [self.item.write(item, arrays) for item in value]

    def read(self, saved: Any, arrays: list[Array]) -> Any:
        return self.container(self.item.read(item, arrays) for item in saved)


class Named(Codec):
    """A JSON object whose keys are names of the user's, or with `key=int` positions."""

    def __init__(self, item: Codec, key: Callable[[str], Any] = str) -> None:
        self.item, self.key = item, key

    def write(self, value: Any, arrays: list[Array]) -> Any:
        return {str(name): self.item.write(item, arrays) for name, item in value.items()}

    def read(self, saved: Any, arrays: list[Array]) -> Any:
        return {self.key(name): self.item.read(item, arrays) for name, item in saved.items()}


class Record(Codec):
    """A JSON object with fixed keys. Each keyword is an attribute, and gives its key, or its key and its codec.

    A key that a file lacks takes the default of `build`, so that adding a key needs no migration.
    """

    def __init__(self, build: Callable[..., Any], /, **attributes: str | tuple[str, Codec]) -> None:
        self.build = build
        self.attributes: dict[str, tuple[str, Codec]] = {}
        for attribute, entry in attributes.items():
            key, codec = (entry, VALUE) if isinstance(entry, str) else entry
            self.attributes[key] = attribute, codec

    def write(self, value: Any, arrays: list[Array]) -> Any:
        saved = {}
        for key, (attribute, codec) in self.attributes.items():
            item = getattr(value, attribute)
            saved[key] = None if item is None else codec.write(item, arrays)
        return saved

    def read(self, saved: Any, arrays: list[Array]) -> Any:
        found = {}
        for key, item in saved.items():
            if key not in self.attributes:
                raise UnknownKey(key)
            attribute, codec = self.attributes[key]
            found[attribute] = None if item is None else codec.read(item, arrays)
        return self.build(**found)


class Pair(Codec):
    """A JSON object of two keys, which is read as a tuple."""

    def __init__(self, first: tuple[str, Codec], second: tuple[str, Codec]) -> None:
        self.entries = first, second

    def write(self, value: Any, arrays: list[Array]) -> Any:
        return {key: codec.write(item, arrays) for (key, codec), item in zip(self.entries, value)}

    def read(self, saved: Any, arrays: list[Array]) -> Any:
        return tuple(codec.read(saved[key], arrays) for key, codec in self.entries)
