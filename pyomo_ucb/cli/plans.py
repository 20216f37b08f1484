"""The first-stage values that --decision, --against, --start and --fix give: files, or NAME=VALUE."""

import os
import re

from pyomo_ucb.errors import OptionError

Plan = str | dict[str, str]  # a file's path, or values by name

_FILES = ".json", ".csv", ".xlsx"
_AFTER_A_VALUE = re.compile(r"(=\s*[-+.\deE]+)\s*,(?=[^=]+=)")


def plans_of(texts: list[str]) -> list[Plan]:
    """Each file is one plan. Values make up one plan until a name comes again, which starts the next."""
    plans: list[Plan] = []
    for text in texts:
        if "=" not in text or text.lower().endswith(_FILES) or os.path.isfile(text):
            plans.append(text)
            continue
        parts = (part.rpartition("=") for part in _AFTER_A_VALUE.sub("\\1\n", text).split("\n"))
        values = {name.strip(): value.strip() for name, _, value in parts}
        if plans and isinstance(plans[-1], dict) and not plans[-1].keys() & values.keys():
            plans[-1] |= values
        else:
            plans.append(values)
    return plans


def one_plan(texts: list[str], flag: str) -> Plan:
    plans = plans_of(texts)
    if len(plans) > 1:
        raise OptionError(f"--{flag} gives {len(plans)} plans. Give one file, or each NAME=VALUE once.")
    return plans[0]


def described(plan: Plan) -> str:
    return plan if isinstance(plan, str) else ", ".join(f"{name}={value}" for name, value in plan.items())
