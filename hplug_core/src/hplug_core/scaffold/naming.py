"""The distribution, module and class that a new component's name gives rise to."""

import builtins
import keyword
import re
from importlib.util import find_spec
from typing import Self

import attrs

from hplug_core.errors import InputError
from hplug_core.plugins.registry import BUILT_IN, Registry

LONGEST = 40
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9]*([-_][A-Za-z0-9]+)*")
_OWN_MODULES = {"hplug_core", *(package for package, _ in BUILT_IN.values())}


@attrs.frozen
class Names:
    """A new plugin's module and class.

    The module's prefix keeps a plugin called "json", "class" or "numpy" from shadowing anything.
    """

    module: str
    cls: str

    @property
    def distribution(self) -> str:
        return self.module.replace("_", "-")

    @classmethod
    def of(cls, name: str, registry: Registry) -> Self:
        if not _NAME.fullmatch(name) or len(name) > LONGEST:
            raise InputError(
                f'"{name}" cannot name a plugin. Start with a letter, and use at most {LONGEST} '
                'letters, digits and single hyphens or underscores, as in "my-rule".'
            )
        _check_free(name, registry)
        words = re.split(r"[-_]", re.sub(r"(?i)^hplug[-_](?=[a-z])", "", name))
        module = "_".join(["hplug", *words]).lower()
        # A bare folder of that name in the working directory counts as a package, but has no file.
        if module in _OWN_MODULES or getattr(find_spec(module), "origin", None):
            raise InputError(
                f'"{name}" would make the module {module}, which exists. Choose another name.'
            )
        title = "".join(word[0].upper() + word[1:] for word in words)
        reserved = len(title) == 1 or keyword.iskeyword(title) or hasattr(builtins, title)
        return cls(module, f"{title}Plugin" if reserved else title)


def _check_free(name: str, registry: Registry) -> None:
    owners = {
        taken: package.replace("_", "-")
        for package, names in BUILT_IN.values()
        for taken in names.split()
    }
    owners |= {entry.name.lower(): entry.distribution for entry in registry.entries}
    if owner := owners.get(name.lower()):
        raise InputError(f'"{name}" names a component of {owner} already. Choose another name.')
