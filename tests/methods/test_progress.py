"""A bar on a screen, and plain lines in a file."""

import re
import sys

from common import sampled

import pyomo_ucb as ucb


def shown(capsys, progress):
    ucb.optimum_bound(sampled("newsvendor", 16), "batching", progress=progress)
    return capsys.readouterr().err


def test_a_file_gets_plain_lines(capsys):
    assert re.fullmatch(r"(batches: [1-4] of 4 after \d+ s\n)+", shown(capsys, True))
    assert shown(capsys, False) == ""


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "\rbatches: 100%|" in shown(capsys, True)
