"""How any command ends when it is interrupted."""


def test_an_interrupted_command_exits_as_a_shell_expects(hplug, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr("hplug_core.Registry", interrupt)
    assert hplug("plugins") == (130, "", "")
