"""--require-certificate and --require-gap, with which a scheduled job tells a good run from a poor one."""

from collections.abc import Iterator
from typing import Any

from pyomo_ucb import checks
from pyomo_ucb.cli.flags import Arguments
from pyomo_ucb.result import HELD_FIXED, Result

_ON_CERTIFICATES = "confidence is claimed", "certif", "not claimed", "does not hold"  # in a note that gives the cause


def check_guards(arguments: Arguments) -> None:
    if "require_gap" in arguments:
        checks.number("--require-gap", arguments["require_gap"])


def unmet(outcome: Any, arguments: Arguments) -> str | None:
    """One line that says which requirements the outcome fails, and why; None if it meets them all."""
    if "require_certificate" not in arguments and "require_gap" not in arguments:
        return None
    results = getattr(outcome, "results", None) or [getattr(outcome, "recommended", outcome)]
    for result in results:
        if causes := list(_causes(result, arguments)):
            which = f"Under {result.formulation}: " * (len(results) > 1)
            return " ".join((which + " ".join(causes)).split())
    return None


def _causes(result: Result, arguments: Arguments) -> Iterator[str]:
    if "require_certificate" in arguments and result.certificate is None:
        yield f"There is no certificate (--require-certificate). {_why_uncertified(result, arguments)}"
    if "require_gap" in arguments and not result.gap <= arguments["require_gap"]:
        limit = arguments["require_gap"]
        yield f"The gap is {result.gap:.3g}, above {limit:g} (--require-gap)."
        if result.status == "optimal":
            yield f"The solve aimed no lower: add --gap {limit:g}."
        else:
            yield f"The solve's status is {result.status}."


def _why_uncertified(result: Result, arguments: Arguments) -> str:
    if arguments.get("certify") is False:
        return "--no-certify turns it off."
    notes = [note for note in result.notes if note != HELD_FIXED]
    causes = (note for words in _ON_CERTIFICATES for note in notes if words in note)
    return next(causes, f"{result.formulation} has none of its own: add --certify 0.95, or use decide.")
