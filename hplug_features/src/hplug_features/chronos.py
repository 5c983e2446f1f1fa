"""Pretrained Chronos models (Ansari et al., 2024 and 2025). Only here is torch imported."""

import json
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from attrs.validators import ge

from hplug_core import Array, History, InputError, PluginError, Setting, thread_count

_WEATHER = ("temperature", "radiation")
_UNIVARIATE = ("ChronosPipeline", "ChronosBoltPipeline")
"""The pipelines that take a plain array. Those since Chronos-2 take a task with covariates."""
_DECILES = [level / 10 for level in range(1, 10)]
_GROUP = 32
"""The most nodes that are forecast together, each seeing the others."""
_SERIES_AT_ONCE = 64


@attrs.frozen(kw_only=True)
class Chronos:
    """A pretrained Chronos model, not fine-tuned. The forecast is the mean of its quantiles."""

    downloads: ClassVar[bool] = True

    model: str = "amazon/chronos-2"
    """A name on the Hugging Face hub, or a folder."""
    revision: str | None = None
    """A hub model's branch, tag or commit. A study pins the commit that it finds."""
    context: int = attrs.field(default=2048, validator=ge(16))
    """The most steps of history that it reads."""
    inputs: tuple[str, ...] | None = None
    """For Chronos-2 and 3. By default: days off, temperature, radiation and every covariate."""
    device: str = "cpu"

    def check_installed(self) -> None:
        if not (find_spec("torch") and find_spec("huggingface_hub") and find_spec("chronos")):
            raise PluginError(
                '"chronos" needs PyTorch and chronos-forecasting. Run `pip install ".[chronos]"` '
                "in a checkout of hplug."
            )

    def pinned(self) -> Self:
        folder = _folder(self.model, self.revision)
        if Path(self.model).is_dir():
            return attrs.evolve(self, model=str(folder))
        return attrs.evolve(self, revision=folder.name)

    def variables(self, setting: Setting) -> list[str]:
        if not self._takes_covariates:
            if self.inputs:
                raise InputError(f'"{self.model}" takes no inputs: only Chronos-2 and 3 do.')
            return []
        known = (*setting.calendar, *setting.weather)
        usual = [*(name for name in ("day_off", *_WEATHER) if name in known), *setting.covariates]
        return usual if self.inputs is None else list(self.inputs)

    def forecast(self, history: History, horizon: int) -> Array:
        return self.forecast_with_quantiles(history, horizon, np.empty(0))[0]

    def forecast_with_quantiles(
        self, history: History, horizon: int, levels: Array
    ) -> tuple[Array, Array]:
        """The forecast is the mean of the model's quantiles.

        Other levels lie on straight lines through those, on the scale of Gaussian quantiles.
        """
        from scipy.interpolate import make_interp_spline
        from scipy.special import ndtri

        known_levels, quantiles = self._quantiles(history, horizon)
        line = make_interp_spline(ndtri(known_levels), quantiles, k=1, axis=2)
        return quantiles.mean(axis=2), line(ndtri(levels))

    def _quantiles(self, history: History, horizon: int) -> tuple[list[float], Array]:
        """The model's own levels, and its quantiles at them: (nodes, horizon, levels)."""
        self.check_installed()
        import torch

        torch.set_num_threads(thread_count())
        pipeline = _pipeline(_folder(self.model, self.revision), self.device)
        # A gap is shown as one, unless the node has nothing else.
        shown = history.observed | ~history.observed.any(axis=1, keepdims=True)
        load = np.where(shown, history.load, np.nan).astype(np.float32)
        levels = _DECILES
        if self._takes_covariates:
            levels = [level for level in pipeline.quantiles if 0.05 <= level <= 0.95]
        result = np.empty((len(load), horizon, len(levels)))
        for nodes in _groups(history):
            # Nodes with the same load are forecast once.
            numbers: dict[bytes, int] = {}
            twins = [numbers.setdefault(load[node].tobytes(), len(numbers)) for node in nodes]
            _, first_twins = np.unique(twins, return_index=True)
            distinct = load[nodes][first_twins]
            if self._takes_covariates:
                values = _jointly(pipeline, distinct, history, nodes[0], horizon, levels)
            else:
                with torch.random.fork_rng(devices=[]):  # The first Chronos models draw samples.
                    torch.manual_seed(0)
                    values, _ = pipeline.predict_quantiles(
                        torch.from_numpy(distinct), horizon, levels
                    )
            result[nodes] = values.cpu().numpy()[twins]
        return levels, result

    @property
    def _takes_covariates(self) -> bool:
        self.check_installed()
        return _pipeline_class(_folder(self.model, self.revision)) not in _UNIVARIATE


def _groups(history: History) -> list[list[int]]:
    """Nodes that have the same variables, which then need to be read only once."""
    alike: dict[bytes, list[int]] = {}
    for node in range(len(history.load)):
        rows = (
            values[node].astype(np.float32)
            for values in (*history.past.values(), *history.future.values())
        )
        alike.setdefault(b"".join(row.tobytes() for row in rows), []).append(node)
    return [
        nodes[first : first + _GROUP]
        for nodes in alike.values()
        for first in range(0, len(nodes), _GROUP)
    ]


def _jointly(
    pipeline: Any, load: np.ndarray, history: History, node: int, horizon: int, levels: list[float]
) -> Any:
    task: dict[str, Any] = {"target": load}
    for key, table in (("past_covariates", history.past), ("future_covariates", history.future)):
        if table:
            task[key] = {name: values[node].astype(np.float32) for name, values in table.items()}
    quantiles, _ = pipeline.predict_quantiles([task], horizon, levels, batch_size=_SERIES_AT_ONCE)
    return quantiles[0]


@cache
def _folder(model: str, revision: str | None) -> Path:
    """Where the model's files are. The hub's folders are named by their commit."""
    if Path(model).is_dir():
        if not Path(model, "config.json").is_file():
            raise InputError(f'model = "{model}" is a folder with no config.json.')
        return Path(model).resolve()
    from huggingface_hub import snapshot_download

    try:
        return Path(
            snapshot_download(model, revision=revision, allow_patterns=["*.json", "*.safetensors"])
        )
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise InputError(
            f'model = "{model}" is no folder, and cannot be fetched from the hub: {reason}'
        ) from error


def _pipeline_class(folder: Path) -> str:
    config = json.loads((folder / "config.json").read_bytes())
    return str(config.get("chronos_pipeline_class", "ChronosPipeline"))


@cache
def _pipeline(folder: Path, device: str) -> Any:
    import chronos

    if not hasattr(chronos, name := _pipeline_class(folder)):
        raise InputError(
            f"The model needs {name}, which chronos-forecasting {chronos.__version__} lacks. "
            "Run `pip install --upgrade chronos-forecasting`."
        )
    return chronos.BaseChronosPipeline.from_pretrained(str(folder), device_map=device)
