"""Make the simulator's table of fields with empymod: ``python tools/make_field_table.py``.

The model is the canonical reservoir, 100 m of 100 Ω·m a kilometre down, under 1000 m of sea. Over a
layered earth each component of a horizontal dipole's field is a function of range times the sine
or cosine of the bearing, so six such functions give the field everywhere.
"""

from pathlib import Path

import empymod
import numpy as np

from csemrt_drivers._simulator import earth

MU0 = 4e-7 * np.pi
MODEL = {"depth": [0, earth.SEAFLOOR_M, 2000, 2100], "res": [2e14, 0.3, 1, 100, 1]}
# Along the dipole's axis or across it, and empymod's code for the component, in the table's order.
PARTS = [(True, 11), (False, 11), (True, 31), (True, 51), (False, 51), (False, 61)]


def main():
    ranges_m = 50 * np.sinh(np.linspace(0.1, np.arcsinh(15_000 / 50), 96))
    freqs_hz = np.linspace(0.2, earth.HIGHEST_HZ**0.25, 72) ** 4
    source, zeros = [0, 0, earth.SEAFLOOR_M - earth.ALTITUDE_M], np.zeros_like(ranges_m)
    fields = []
    for along, code in PARTS:
        x, y = (ranges_m, zeros) if along else (zeros, ranges_m)
        field = empymod.dipole(
            source, [x, y, earth.SEAFLOOR_M], freqtime=freqs_hz, ab=code, verb=1, **MODEL
        )
        fields.append(field.T * (MU0 if code > 40 else 1))
    np.savez_compressed(
        Path(earth.__file__).with_name("canonical.npz"),
        ranges_m=ranges_m,
        freqs_hz=freqs_hz,
        fields=np.stack(fields, axis=1).astype(np.complex64),
    )


if __name__ == "__main__":
    main()
