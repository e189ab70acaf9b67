"""The transformed windows of one station, by step."""

from collections.abc import Sequence

import numpy as np

from csemrt._arrays import Real
from csemrt._signal.rows import arranged
from csemrt._signal.windows import Layout, Windows

_PAGE = 16  # steps


class History:
    """Pages [step, channel, feature]. A step that was never written reads as a gap."""

    def __init__(self, layout: Layout, channels: int) -> None:
        self.layout, self.channels = layout, channels
        self._blank = np.broadcast_to(layout.blank, (_PAGE, channels, len(layout.blank)))
        self._state = layout.at["state"].start
        self._pages: dict[int, Real] = {}

    def write(self, step: int, features: Real, better_only: bool = False) -> None:
        """Keep features [channel, feature]; if asked, only where they are more usable."""
        number, slot = divmod(step, _PAGE)
        page = self._pages.get(number)
        if page is None:
            page = self._pages[number] = self._blank.copy()
        if better_only:
            better = features[:, self._state] < page[slot, :, self._state]
            page[slot, better] = features[better]
        else:
            page[slot] = features

    def erase(self, step: int) -> None:
        self.write(step, self._blank[0])

    def read(self, first: int, out: Real) -> None:
        """Fill ``out`` [window, channel, feature] from a step on."""
        done = 0
        while done < len(out):
            number, slot = divmod(first + done, _PAGE)
            piece = self._pages.get(number, self._blank)[slot : slot + len(out) - done]
            out[done : done + len(piece)] = piece
            done += len(piece)

    def keep(self, first: int, stop: int) -> None:
        """Forget the pages that lie outside these steps."""
        for number in [n for n in self._pages if not first - _PAGE < n * _PAGE < stop]:
            del self._pages[number]


def windows_before(stops: Sequence[tuple[History, int]], count: int) -> Windows:
    """The last windows of each history before a step. Each one's channels are consecutive rows."""
    layout, row = stops[0][0].layout, 0
    features = np.empty((count, sum(history.channels for history, _ in stops), len(layout.blank)))
    for history, stop in stops:
        history.read(stop - count, features[:, row : row + history.channels])
        row += history.channels
    return Windows(layout, arranged(features.transpose(1, 2, 0)))
