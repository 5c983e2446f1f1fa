"""Keeping a benchmark's score beside its forecasts, so that a later run need not repeat it."""

import hashlib
import json
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import attrs

from hplug_bench.recipes.tables import RecipeScore
from hplug_core import Registry, Study, code_digest, replacing

SCORE_FILE = "score.json"
_CLASS_PATH = re.compile(r'"[\w.]+:[^\W\d][\w.]*"')


def score_key(study: Study, registry: Registry) -> str | None:
    """A digest of the study, its data, the plugins' source and all installed versions.

    It is None if the recipe has a component from outside the registry, whose source may change.
    """
    parts = [study.features, study.aggregator, study.reconciler, study.intervals.use]
    try:
        components = json.dumps([*parts, study.method.features, study.scores.metrics])
    except TypeError:
        return None
    classes = [RecipeScore, *(entry.factory for entry in registry.entries)]
    by_package = {cls.__module__.partition(".")[0]: cls for cls in classes}
    sources = [code_digest(by_package[package]) for package in sorted(by_package)]
    if _CLASS_PATH.search(components) or None in sources:
        return None
    versions = sorted(f"{found.name}=={found.version}" for found in metadata.distributions())
    digest = hashlib.sha256(repr((study, sources, versions)).encode())
    for path in study.paths:
        if not path.is_file():
            return None
        digest.update(path.read_bytes())
    return digest.hexdigest()


def kept_score(folder: Path, key: str | None) -> RecipeScore | None:
    with suppress(OSError, ValueError, KeyError, TypeError):  # A damaged file is made anew.
        kept = json.loads((folder / SCORE_FILE).read_text(encoding="utf-8"))
        if key is not None and kept["key"] == key:
            return RecipeScore(**kept["score"])
    return None


def keep_score(folder: Path, key: str | None, score: RecipeScore) -> None:
    with replacing(folder / SCORE_FILE) as draft:
        draft.write_text(json.dumps({"key": key, "score": attrs.asdict(score)}), encoding="utf-8")
