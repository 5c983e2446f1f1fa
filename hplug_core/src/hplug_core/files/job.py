"""One reading of a source: its options, and the messages that it sends to the user."""

import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import attrs
import pyarrow as pa

from hplug_core.errors import InputError
from hplug_core.files.options import ReadOptions
from hplug_core.runtime.notices import notify

_NOTES_PER_TOPIC = 3
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


class FileError(InputError):
    """An input error whose message already starts with the file's name."""

    key: str | None = None
    """The read option that would settle it, if it is an ambiguity."""


class AmbiguityError(InputError):
    """A file can be read in several ways, and the option `key` says which."""

    def __init__(self, message: str, key: str) -> None:
        super().__init__(message)
        self.key = key


@attrs.define
class Job:
    """The reading of one source: what it holds, its options, and the notices sent so far."""

    name: str
    """The source as the user wrote it."""
    role: str
    """What the source holds: its key in ``[data]``, such as "load", or "matrix"."""
    options: ReadOptions
    load_zone: str | None = None
    """The zone of the load, when this source is another of the study's."""
    _said: dict[str, set[str]] = attrs.field(factory=dict, init=False)

    @property
    def timezone(self) -> str | None:
        return self.options.timezone or self.load_zone

    def note(self, topic: str, text: str) -> None:
        """Tell the user, but only a few times a topic: a glob can match thousands of files."""
        said = self._said.setdefault(topic, set())
        if text not in said and len(said) <= _NOTES_PER_TOPIC:
            said.add(text)
            if len(said) > _NOTES_PER_TOPIC:
                text = f"further notices about {topic} are not shown."
            notify(printable(f"{self.name}: {text}"))


@contextmanager
def about(name: str) -> Iterator[None]:
    """Start the message of any fault inside the block with this file's name."""
    try:
        yield
    except FileError:
        raise
    except InputError as error:
        named = FileError(printable(f"{name}: {error}"))
        named.key = error.key if isinstance(error, AmbiguityError) else None
        raise named from None
    except (OSError, *_DAMAGE) as error:
        damage = f"it is damaged or cut short ({str(error).strip()[:200]}). Export it again"
        cause = getattr(error, "strerror", None) or damage
        raise FileError(printable(f"{name}: cannot be read: {cause}.")) from None


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot steer the terminal."""
    return "".join(
        char if char.isprintable() else char.encode("unicode_escape").decode() for char in text
    )


def quoted(cell: object) -> str:
    text = str(cell)
    return f'"{text}"' if len(text) <= 80 else f'"{text[:77]}..."'
