"""Numbers as text, with no more digits than the data support."""

import math
from collections.abc import Callable


def plain_number(value: float, digits: int = 7) -> str:
    """To so many significant digits, but with all of its whole ones."""
    if math.isnan(value):
        return "-"
    return f"{value + 0.0:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value + 0.0:,.{digits}g}"


def supported(value: float, error: float, rounding: Callable[[float], int] = round) -> str:
    """Rounded at the second digit of its standard error, or at its own third if that comes later."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 1e-6 * abs(value)):
        return plain_number(value)
    place = math.floor(math.log10(error)) - 1
    if value:
        place = max(min(place, math.floor(math.log10(abs(value))) - 2), place - 2)
    rounded = rounding(round(value / 10.0**place, 6)) * 10.0**place + 0.0
    return f"{rounded:,.{max(-place, 0)}f}" if -7 < place < 12 else plain_number(rounded)
