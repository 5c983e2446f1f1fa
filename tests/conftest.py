import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

# No test, subprocess or block of the docs may reach the real service. Its own tests start a server.
os.environ["HPLUG_OPEN_METEO_URL"] = "off"


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """The core is tested alone, as it runs where no extension is installed."""
    is_core = item.path.is_relative_to(Path(__file__).parent / "core")
    os.environ["HPLUG_EXTENSIONS"] = "off" if is_core else "on"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data beside the checkout."""
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real data in ../shared are absent")
    return folder


@pytest.fixture
def hplug(capsys):
    """Run the command line in this process, and give its exit code, output and errors."""
    from hplug_core.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def write(tmp_path):
    """Save text or bytes to a file."""

    def write(content, name="load.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
