"""Pyomo's parser of `.dat` files, given text. Its public entry takes only a file, and reads it in the locale."""

import threading
from typing import Any

from pyomo.dataportal import parse_datacmds, process_data

_lock = threading.Lock()  # the parser keeps its state in global variables


def parse(text: str) -> dict[str | None, list[list[Any]]]:
    """The commands of each namespace, as lists of words."""
    with _lock:
        if parse_datacmds.dat_lexer is not None:  # it counts on from the last file, and from the last fault
            parse_datacmds.dat_lexer.lineno = 1
            parse_datacmds.dat_lexer.begin("INITIAL")
        return parse_datacmds.parse_data_commands(data=text)


def apply(command: list[Any], namespace: str | None, portal: Any, model: Any, filename: str) -> None:
    """Add one command's data to the DataPortal. It may be any but `include`."""
    data = portal._data.setdefault(namespace, {})
    with _lock:
        if command[0] != "load":
            process_data._process_data(command, model, data, portal._default, filename)
            return
        loaded: dict[Any, Any] = {}
        process_data._process_data(command, model, loaded, portal._default, filename)
    data.update(loaded.get(None, {}))
