"""scikit-learn's estimators in a state file: which are allowed, of what version, and how sound."""

import importlib
import io
import json
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import attrs
import numpy as np

from hplug_core import InputError
from hplug_features.shapes import array
from hplug_features.trees import Trees

_NOT_THE_LIBRARY = ("__", "test", "checks", "externals", "build")
"""What marks the modules of scikit-learn that are scripts, tests or other people's code."""


@attrs.frozen(eq=False, repr=False)
class UnsavedEstimator:
    """An estimator in memory. It is turned into skops's pickle-free format only when saved."""

    model: Any

    def __bytes__(self) -> bytes:
        import skops.io

        saved = bytes(skops.io.dumps(self.model))
        opened(saved)  # Refuse now what could not be loaded later.
        return saved

    def __repr__(self) -> str:
        return " ".join(repr(self.model).split())


def sklearn_class(name: str) -> type | None:
    """The class that scikit-learn defines under this dotted name. Nothing else is imported."""
    module, _, attribute = name.rpartition(".")
    if module.startswith("sklearn.") and not any(mark in module for mark in _NOT_THE_LIBRARY):
        with suppress(ImportError, AttributeError):
            member = getattr(importlib.import_module(module), attribute)
            if isinstance(member, type) and member.__module__.startswith(("sklearn.", "_loss")):
                return member
    return None


def trusted_types(saved: bytes) -> list[str]:
    """What the estimator needs beyond skops's own list, if that is only scikit-learn's classes."""
    import skops.io

    types: list[str] = skops.io.get_untrusted_types(data=saved)
    if foreign := [name for name in types if name != "numpy.dtype" and not sklearn_class(name)]:
        raise InputError(
            f"A state file cannot hold this regressor safely, because {', '.join(foreign)} is not "
            "part of scikit-learn. Backtests work; for daily use, wrap it in a generator plugin."
        )
    return types


def opened(estimator: UnsavedEstimator | bytes) -> Any:
    if isinstance(estimator, UnsavedEstimator):
        return estimator.model
    import skops.io

    return skops.io.loads(estimator, trusted=trusted_types(estimator))


def other_version(estimator: object) -> str | None:
    """A sentence with both versions, if these are the bytes of another scikit-learn's estimator."""
    if not isinstance(estimator, bytes):
        return None
    from sklearn import __version__ as installed

    versions: set[str] = set()

    def note(node: dict[str, Any]) -> dict[str, Any]:
        if "_sklearn_version" in node:
            versions.add(json.loads(node["_sklearn_version"]["content"]))
        return node

    try:
        with zipfile.ZipFile(io.BytesIO(estimator)) as archive:
            json.loads(archive.read("schema.json"), object_hook=note)
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError):
        raise ValueError("the saved regressor is not in skops's format") from None
    if others := sorted(versions - {installed}):
        return f"The model was saved by scikit-learn {others[0]}, and {installed} is installed."
    return None


def renewed(saved: bytes) -> Any:
    """Another version's estimator, built anew from those of its parameters that still exist."""

    def rebuild(value: Any) -> Any:
        if hasattr(value, "_get_param_names") and not isinstance(value, type):
            names = vars(value).keys() & value._get_param_names()
            return type(value)(**{name: rebuild(getattr(value, name)) for name in names})
        return type(value)(map(rebuild, value)) if type(value) in (list, tuple) else value

    with warnings.catch_warnings(action="ignore"):
        return rebuild(opened(saved))


def check_indices(model: Any) -> None:
    """Raise ValueError for the arrays that scikit-learn's compiled code follows without a check."""
    for part, features in _parts(model, math.inf):
        kind = type(part).__name__
        if kind == "Tree":
            if not 0 < part.node_count <= part.capacity:
                raise ValueError("a tree has another number of nodes than it says")
            left, right = part.children_left, part.children_right
            _check_tree(left == -1, part.feature, left, right, features)
        elif kind == "TreePredictor":
            nodes = part.nodes
            _check_tree(
                nodes["is_leaf"], nodes["feature_idx"], nodes["left"], nodes["right"], features
            )
            sets = nodes["bitset_idx"][nodes["is_categorical"] != 0]
            if (sets >= len(part.raw_left_cat_bitsets)).any():
                raise ValueError("a tree's set of categories is out of range")
        elif kind in ("KDTree", "BallTree"):
            data, order, nodes, bounds = part.get_arrays()
            places = np.concatenate([order, nodes["idx_start"], nodes["idx_end"] - 1])
            fits = len(order) == len(data) and bounds.shape[1] == len(nodes)
            if not fits or places.min() < -1 or order.min() < 0 or places.max() >= len(data):
                raise ValueError("a tree of neighbours points outside its data")
        elif "_dual_coef_" in getattr(part, "__dict__", ()) and not part._sparse:
            count = len(array(vars(part), "support_", None, kind="i"))
            array(vars(part), "_dual_coef_", None, count)
            if part.kernel != "precomputed":
                array(vars(part), "support_vectors_", count, part.n_features_in_)


def _check_tree(leaf: Any, variable: Any, left: Any, right: Any, features: float) -> None:
    if (variable[leaf == 0] < 0).any():
        raise ValueError("a tree splits on a negative variable")
    tree = Trees(
        roots=np.zeros(1, int),
        variable=np.where(leaf, -1, variable),
        number=np.empty(0),
        left=left,
        right=right,
    )
    tree.check(features)


def _parts(value: Any, features: float) -> Iterator[tuple[Any, float]]:
    """Everything inside an estimator, each with the number of variables that it is given."""
    yield value, features
    inner: Any = ()
    if isinstance(value, dict):
        inner = value.values()
    elif isinstance(value, list | tuple):
        inner = value
    elif isinstance(value, np.ndarray) and value.dtype.hasobject:
        inner = value.flat
    elif not isinstance(value, type) and hasattr(value, "__dict__") and not callable(value):
        inner = vars(value).values()
        features = vars(value).get("n_features_in_", features)
    for item in inner:
        yield from _parts(item, features)
