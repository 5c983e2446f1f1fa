"""Base forecasts on disk, found by a digest of everything that they depend on."""

import hashlib
import inspect
import pickle
import sys
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, Protocol

import attrs
import numpy as np

from hplug_core.plugins.component import Component
from hplug_core.protocols import Array
from hplug_core.runtime.atomic import replacing


class GeneratorTask(Protocol):
    """All that some base forecasts depend on."""

    @property
    def generator(self) -> Component[Any]: ...


@attrs.frozen
class ForecastCache:
    """A folder with a file for each task. A damaged file counts as absent."""

    folder: Path

    def key(self, task: GeneratorTask) -> str | None:
        """Digest the task's data, the generator's settings, its code and the installed versions.

        None for a generator whose code cannot be read, such as one typed into a notebook.
        """
        import joblib

        code = code_digest(task.generator.entry.factory)
        try:
            return code and str(joblib.hash((task, code, _environment()), hash_name="sha1"))
        except (pickle.PicklingError, TypeError):
            return None

    def get(self, key: str) -> Array | None:
        try:
            content = (self.folder / key).read_bytes()
        except OSError:
            return None
        checksum, values = content[:32], content[32:]
        return np.frombuffer(values) if hashlib.sha256(values).digest() == checksum else None

    def put(self, key: str, forecasts: Array) -> None:
        values = forecasts.tobytes()
        with replacing(self.folder / key, durable=False) as path:
            path.write_bytes(hashlib.sha256(values).digest() + values)


@cache
def code_digest(cls: type) -> str | None:
    """A digest of the source of the core, and of the packages that define a class and its bases.

    None if some of it cannot be read.
    """
    digest = hashlib.sha256()
    names = {base.__module__.partition(".")[0] for base in cls.__mro__} | {"hplug_core"}
    for name in sorted(names - set(sys.stdlib_module_names)):
        try:
            path = Path(inspect.getfile(sys.modules[name]))
            for file in sorted(path.parent.rglob("*.py")) if path.stem == "__init__" else [path]:
                digest.update(file.read_bytes())
        except (KeyError, OSError, TypeError):
            return None
    return digest.hexdigest()


@cache
def _environment() -> list[str]:
    return sorted(f"{found.name}=={found.version}" for found in metadata.distributions())
