import subprocess
import sys

from hplug_core.runtime.atomic import replacing_files

WRITER = """
import pathlib, sys
from hplug_core.runtime.atomic import replacing_files
with replacing_files(pathlib.Path(sys.argv[1])) as draft:
    (draft / "half.csv").write_text("")
    print(draft.name, flush=True)
    input()
"""


def test_a_draft_is_cleared_once_its_run_is_dead_and_not_before(tmp_path):
    def run():
        with replacing_files(tmp_path) as draft:
            (draft / "a.csv").write_text("")

    (tmp_path / ".draft-notes").mkdir()
    command = [sys.executable, "-c", WRITER, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        half = tmp_path / writer.stdout.readline().decode().strip() / "half.csv"
        run()
        assert half.exists()
        writer.kill()
    run()
    assert sorted(path.name for path in tmp_path.iterdir()) == [".draft-notes", "a.csv"]
