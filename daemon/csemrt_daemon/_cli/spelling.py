"""How a complex value reads in a terminal."""

import cmath
import math


def polar(value: complex) -> str:
    """Amplitude and phase, as ``1.234e-12  -45.0°``."""
    if cmath.isnan(value):
        return "none"
    return f"{abs(value):.3e} {math.degrees(cmath.phase(value)):6.1f}°"
