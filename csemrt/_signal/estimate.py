"""What every stacking method returns."""

from dataclasses import dataclass, fields

from csemrt._arrays import Complex, Mask, Real


@dataclass(frozen=True, slots=True, kw_only=True)
class Estimate:
    """Stacks of some rows, in sample units per ampere.

    ``tf``, ``var`` and ``dof`` are [row, harmonic]. The rest are [row, window], but ``poor_fit``
    and ``level_shift``, which are [row]. ``weights`` is zero for a window left out. ``transient``
    marks the windows left out for touching a transient, ``erratic`` those for lying far off the
    trend, and ``outliers`` the periods to blame for either.
    """

    tf: Complex
    var: Real
    dof: Real
    weights: Real
    transient: Mask
    erratic: Mask
    outliers: Mask
    poor_fit: Mask
    level_shift: Mask

    def take(self, rows: slice) -> "Estimate":
        return Estimate(**{part.name: getattr(self, part.name)[rows] for part in fields(self)})
