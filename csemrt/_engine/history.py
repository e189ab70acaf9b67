"""The transformed windows of one station, by step."""

import numpy as np

from csemrt._arrays import Real
from csemrt._signal.windows import Layout

_PAGE = 16  # steps


class History:
    """Pages of window features. A step that was never written reads as a gap."""

    def __init__(self, layout: Layout, channels: int) -> None:
        self._blank = np.tile(layout.blank, (channels, 1, _PAGE))
        self._state = layout.at["state"].start
        self._pages: dict[int, Real] = {}

    def write(self, step: int, features: Real, better_only: bool = False) -> None:
        """Keep features [channel, feature]; if asked, only where they are more usable."""
        number, slot = divmod(step, _PAGE)
        page = self._pages.get(number)
        if page is None:
            page = self._pages[number] = self._blank.copy()
        if better_only:
            better = features[:, self._state] < page[:, self._state, slot]
            page[better, :, slot] = features[better]
        else:
            page[..., slot] = features

    def erase(self, step: int) -> None:
        self.write(step, self._blank[..., 0])

    def read(self, first: int, out: Real) -> None:
        """Fill ``out`` [channel, feature, window] from a step on."""
        done = 0
        while done < out.shape[-1]:
            number, slot = divmod(first + done, _PAGE)
            piece = self._pages.get(number, self._blank)[..., slot : slot + out.shape[-1] - done]
            out[..., done : done + piece.shape[-1]] = piece
            done += piece.shape[-1]

    def keep(self, first: int, stop: int) -> None:
        """Forget the pages that lie outside these steps."""
        for number in [n for n in self._pages if not first - _PAGE < n * _PAGE < stop]:
            del self._pages[number]
