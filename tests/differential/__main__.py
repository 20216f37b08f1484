"""Thousands of models: PYTHONPATH=tests python -m differential SUITE FIRST LAST"""

import collections
import importlib
import sys
import traceback

family = importlib.import_module(f"differential.{sys.argv[1]}")
tally, failures = collections.Counter(), 0
for seed in range(*map(int, sys.argv[2:])):
    try:
        seen = [getattr(outcome, "__name__", outcome) for outcome in family.check(seed)]
    except Exception as error:
        failures += 1
        print(error if isinstance(error, AssertionError) else f"seed {seed}: {traceback.format_exc(-3)}", flush=True)
        continue
    tally.update(seen)
    if odd := [each for each in seen if each.startswith(("refused", "open"))]:
        print(f"seed {seed}: {', '.join(odd)}", flush=True)
print(f"{failures} models failed. Outcomes: {dict(sorted(tally.items()))}")
sys.exit(bool(failures))
