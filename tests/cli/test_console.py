"""The spinner, and shell completion."""

import io
import re
import sys
import time

import pytest

from stabilize.cli import classify, console
from stabilize.cli.console import progress, say, working


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def screen(self):
        """The lines that remain, after the codes that go up a line and that wipe one."""
        lines, row = [""], 0
        for piece in re.split(r"(\x1b\[[\d;?]*[A-Za-z]|[\r\n])", self.getvalue()):
            if piece == "\n":
                row += 1
                lines += [""] * (row == len(lines))
            elif piece == "\x1b[1A":
                row -= 1
            elif piece == "\x1b[2K":
                lines[row] = ""
            elif not piece.startswith(("\x1b", "\r")):
                lines[row] += piece
        return "\n".join(lines).rstrip().split("\n")

    def await_spinner(self):
        deadline = time.monotonic() + 30
        while not re.fullmatch(r". working, 0:00:\d\d", self.screen()[-1]):
            assert time.monotonic() < deadline
            time.sleep(0.005)


@pytest.fixture
def attach(monkeypatch):
    def attach(quiet=0.0):
        monkeypatch.setattr(console, "_QUIET_SECONDS", quiet)
        monkeypatch.setattr(console, "_FRAME_SECONDS", 0.002)
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(sys, "stderr", terminal := Terminal())
        monkeypatch.setattr(sys, "stdout", terminal)
        return terminal

    return attach


def test_the_spinner_leaves_no_trace_among_warnings_and_results(attach):
    terminal = attach()
    with pytest.raises(KeyboardInterrupt), working(typed=False):
        terminal.await_spinner()
        say("warning: [bold]" + "x" * 200)
        terminal.await_spinner()
        sys.stdout.write("half a ")
        time.sleep(0.05)
        sys.stdout.writelines(["line\n", "result\n"])
        terminal.await_spinner()
        raise KeyboardInterrupt
    assert terminal.screen() == ["warning: [bold]" + "x" * 200, "half a line", "result"]
    assert sys.stdout is sys.stderr is terminal


def test_the_spinner_gives_way_to_a_bar_and_comes_back(attach):
    terminal = attach()
    with working(typed=False):
        terminal.await_spinner()
        with progress("rows", lambda: 10, 3):
            time.sleep(0.05)
            (line,) = terminal.screen()
            assert "3/10" in line and "working" not in line
        terminal.await_spinner()
    assert terminal.screen() == [""]


def test_a_short_command_shows_none(attach):
    terminal = attach(quiet=60)
    with working(typed=False):
        time.sleep(0.02)
    assert terminal.getvalue() == ""


def test_nor_does_one_without_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(console, "_QUIET_SECONDS", 0)
    monkeypatch.setenv("FORCE_COLOR", "1")
    with working(typed=False):
        time.sleep(2 * console._FRAME_SECONDS)
    assert capsys.readouterr() == ("", "")


def test_every_command_has_it(attach, cli, monkeypatch):
    terminal = attach()
    monkeypatch.setattr(classify.templates, "template", lambda _: terminal.await_spinner() or "done\n")
    assert cli("template").status == 0
    assert terminal.screen() == ["done"]


@pytest.mark.parametrize(("typed", "offered"), [("cla", "classify"), ("classify --meth", "--method")])
def test_the_shell_can_complete(cli, monkeypatch, typed, offered):
    monkeypatch.setenv("_STABILIZE_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", f"stabilize {typed}")
    monkeypatch.setenv("COMP_CWORD", str(len(typed.split())))
    assert cli().out.split() == [offered]
