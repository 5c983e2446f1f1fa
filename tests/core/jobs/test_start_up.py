"""Most of a daily command's time is imports, so it must not load what only fitting needs."""

import re
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "data" / "format-1"
SCRIPT = """
import sys
from hplug_core import Forecaster
Forecaster.load("default.hplug").forecast("weather.csv")
print(*sys.modules)
"""


def test_a_forecast_of_the_default_recipe_imports_no_library_of_fitting():
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, cwd=FOLDER, capture_output=True, text=True, check=True)
    modules = set(done.stdout.split())
    assert "hplug_features.trees" in modules
    assert not modules & {"lightgbm", "matplotlib", "scipy.optimize", "sklearn", "statsmodels"}
    assert not [name for name in modules if re.match(r"hplug_core.(report|jobs.drafting)", name)]
    assert "hplug_core.pipeline.training" not in modules


def test_an_interrupted_command_exits_as_a_shell_expects(hplug, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr("hplug_core.Registry", interrupt)
    assert hplug("plugins") == (130, "", "")
