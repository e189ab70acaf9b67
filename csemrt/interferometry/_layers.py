"""The reflection response of a layered earth, to compare a retrieved one with."""

from dataclasses import dataclass

import numpy as np

from csemrt._arrays import Complex, Real
from csemrt._errors import CsemrtError
from csemrt.interferometry._grid import MU_0, require_positive


@dataclass(frozen=True, slots=True)
class Layers:
    """Isotropic layers from the receivers down. The last is a half-space, with no thickness."""

    resistivities_ohm_m: tuple[float, ...]
    thicknesses_m: tuple[float, ...]

    def __post_init__(self) -> None:
        if len(self.resistivities_ohm_m) != len(self.thicknesses_m) + 1:
            raise CsemrtError("every layer but the last needs a thickness, and the last has none")
        for value in (*self.resistivities_ohm_m, *self.thicknesses_m):
            require_positive("a layer's resistivity or thickness", value)

    def reflection(self, k: Real, freq_hz: float) -> Complex:
        """Upgoing ÷ downgoing horizontal electric field at the top, as [mode, *k.shape]."""
        zeta = 2j * np.pi * freq_hz * MU_0
        gammas = [np.sqrt(k**2 + zeta / rho) for rho in self.resistivities_ohm_m]
        impedances = [
            np.array([gamma * rho, zeta / gamma])
            for gamma, rho in zip(gammas, self.resistivities_ohm_m, strict=True)
        ]
        r = np.zeros((2, *np.shape(k)), complex)
        for layer, thickness_m in reversed(list(enumerate(self.thicknesses_m))):
            above, below = impedances[layer : layer + 2]
            local = (below - above) / (below + above)
            r = (local + r) / (1 + local * r) * np.exp(-2 * gammas[layer] * thickness_m)
        return r
