"""The stacks of Myer, Constable & Key (2011, section 5), for comparison with what users know."""

import numpy as np

from csemrt._core.arrays import Real
from csemrt._signal.current import Current
from csemrt._signal.rows import quantile
from csemrt._signal.trend import Basis, power, up_to
from csemrt._signal.windows import Estimate, Windows, WindowState


def myer_stack(windows: Windows, current: Current, t: Real, median: bool) -> Estimate:
    """The mean or median of the last ``len(t)`` windows; no window is rejected as an outlier.

    The variance is that of the residuals about a linear trend, divided by their count.
    """
    windows, current = windows.last(len(t)), current.last(len(t))
    usable = (windows.state == WindowState.GOOD) & current.usable
    data = windows.coefficients(len(windows.layout.harmonics)) / current.amperes
    basis = Basis.on(t, usable.astype(float))
    count = np.broadcast_to(basis.count[:, None], data.shape[:2])
    if median:
        use = usable[:, None]
        tf = (quantile(data.real, use) + 1j * quantile(data.imag, use))[..., 0]
    else:
        tf = (data * usable[:, None]).sum(axis=-1) / np.maximum(count, 1)
    order = (count > 2).astype(np.int64)
    residuals = data - basis.evaluate(basis.project(data) * up_to(order))
    dof = 2.0 * np.maximum(count - order - 1, 0)
    squares = np.vecdot(power(residuals), basis.weights[:, None])
    none = np.zeros_like(usable)
    return Estimate(
        tf=tf,
        var=np.where(dof > 0, squares / np.maximum(dof * count, 1), np.nan),
        dof=dof,
        weights=basis.weights,
        transient=none,
        erratic=none,
        outliers=none,
        poor_fit=none[:, 0],
        level_shift=none[:, 0],
    )
