"""The waveforms that have names, and the step from a user's text to a table."""

import math
import re
from dataclasses import replace
from fractions import Fraction

from csemrt._core.errors import CsemrtError
from csemrt.waveforms._table import (
    Segment,
    SwitchTable,
    parse,
    require_positive,
    spell,
    whole_ticks,
)

USUAL_CLOCK_HZ = 400.0  # that of the transmitter in Myer et al. (2011)

_SHAPES = {
    "square": "H:1 L:1",
    # Myer et al. (2011), shifted by a quarter period, as sent and as in their Table 1.
    "D": "H:2 L:2 H:1 L:1 H:2 L:4 H:2 L:1 H:1 L:2 H:2",
    # A reconstruction of Constable & Cox (1996) from what Myer et al. say of it: doubly symmetric,
    # off for 31 % of the time, and harmonics 1 and 3 both near 0.78.
    "cox": "O:1 H:11 O:8 H:11 O:2 L:11 O:8 L:11 O:1",
}
# The exponents of a primitive polynomial over GF(2) of each order, but for its constant term.
_TAPS = {
    3: (3, 2),
    4: (4, 3),
    5: (5, 3),
    6: (6, 5),
    7: (7, 6),
    8: (8, 6, 5, 4),
    9: (9, 5),
    10: (10, 7),
    11: (11, 9),
    12: (12, 6, 4, 1),
    13: (13, 4, 3, 1),
    14: (14, 5, 3, 1),
    15: (15, 14),
}

NAMES = (*_SHAPES, *(f"prbs{order}" for order in _TAPS))


def switch_table(
    waveform: str,
    period_s: float | None = None,
    *,
    clock_hz: float | None = None,
    gap_s: float = 0.0,
) -> SwitchTable:
    """Turn one of `NAMES`, or a table such as ``H:160 L:160``, into a `SwitchTable`.

    A name needs ``period_s``. With no ``clock_hz``, it gets a 400 Hz clock if it fits that
    exactly, and otherwise the slowest that it does fit. A table needs one of the two (or runs at
    400 Hz); given both, they must agree. ``gap_s`` is the time off about each reversal.
    """
    if period_s is not None:
        require_positive(period_s, "the period")
        if not 1e-9 <= period_s <= 1e9:
            raise CsemrtError(f"the period must be from 1e-9 to 1e9 seconds, not {period_s:g}")
    if clock_hz is not None:
        require_positive(clock_hz, "the clock rate")
    if not 0 <= gap_s < math.inf:
        raise CsemrtError(f"the switching gap must be zero or more seconds, not {gap_s}")
    if ":" in waveform:
        table = recognised(_written(parse(waveform), period_s, clock_hz))
    else:
        name = _known_name(waveform)
        if period_s is None:
            raise CsemrtError(f"waveform {name} needs a period")
        table = _named(name, period_s, clock_hz, gap_s)
    return table.with_gap(gap_s) if gap_s else table


def recognised(table: SwitchTable) -> SwitchTable:
    """The same table, with its name if it is the square wave, D or cox."""
    unit = math.gcd(*(ticks for ticks, _ in table.segments))
    shape = spell((ticks // unit, level) for ticks, level in table.segments)
    return replace(table, name=next((n for n in _SHAPES if _SHAPES[n] == shape), table.name))


def _written(
    segments: tuple[Segment, ...], period_s: float | None, clock_hz: float | None
) -> SwitchTable:
    ticks = sum(length for length, _ in segments)
    table = SwitchTable(segments, clock_hz or (ticks / period_s if period_s else USUAL_CLOCK_HZ))
    if period_s and not math.isclose(table.period_s, period_s, rel_tol=1e-9):
        raise CsemrtError(
            f"the table's {ticks} ticks at {table.clock_hz:g} Hz last {table.period_s:g} s, "
            f"but the period is {period_s:g} s"
        )
    return table


def _known_name(text: str) -> str:
    plain = re.sub(r"[\s_-]", "", text).lower()
    for name in NAMES:
        if plain == name.lower():
            return name
    raise CsemrtError(
        f"unknown waveform {text[:40]!r}: use square, D, cox, prbs3 to prbs15, "
        "or a table such as 'H:800 L:800'"
    )


def _named(name: str, period_s: float, clock_hz: float | None, gap_s: float) -> SwitchTable:
    shape = parse(_SHAPES[name]) if name in _SHAPES else _prbs(int(name[4:]))
    units = sum(length for length, _ in shape)
    clock_hz = clock_hz or _fitting_clock_hz(units, period_s, gap_s)
    ticks = whole_ticks(period_s, clock_hz, "the period")
    if ticks % units:
        nearest_s = max(round(ticks / units), 1) * units / clock_hz
        raise CsemrtError(
            f"waveform {name} needs a multiple of {units} ticks, and {period_s:g} s at "
            f"{clock_hz:g} Hz is {ticks}: the nearest period that fits is {nearest_s:.10g} s"
        )
    segments = tuple((length * ticks // units, level) for length, level in shape)
    return SwitchTable(segments, clock_hz, name)


def _fitting_clock_hz(units: int, period_s: float, gap_s: float) -> float:
    half_gap = Fraction(str(float(gap_s))) / Fraction(str(float(period_s))) / 2
    fewest = math.lcm(units, half_gap.denominator)
    usual = period_s * USUAL_CLOCK_HZ / fewest
    return USUAL_CLOCK_HZ if math.isclose(usual, round(usual), rel_tol=1e-9) else fewest / period_s


def _prbs(order: int) -> tuple[Segment, ...]:
    """A maximal-length sequence that starts with its longest run of H, one tick to a chip."""
    bits = [1] * order
    while len(bits) < 2**order - 1:
        bits.append(sum(bits[-tap] for tap in _TAPS[order]) % 2)
    return tuple((1, 2 * bit - 1) for bit in bits)
