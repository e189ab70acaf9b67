"""Time the waveform searches of docs/development/validation.md: python benchmarks/waveforms.py"""

import time
from functools import partial

from csemrt.waveforms import design, search

CASES = {
    "1 s, sum of 3 and 7": partial(search, 1, [3, 7]),
    "8 s, sum of 1, 5, 9 and 21": partial(search, 8, [1, 5, 9, 21]),
    "8 s, sum of the first 16 odd harmonics": partial(search, 8, range(1, 32, 2)),
    "8 s, weakest of 1, 5, 9 and 21": partial(search, 8, [1, 5, 9, 21], criterion="weakest"),
    "Mittet's design": partial(design, 4, {1: 34, 2: 33, 4: 33}, gap_s=0.08, min_time_s=0.2),
}

if __name__ == "__main__":
    for name, find in CASES.items():
        began = time.process_time()
        find()
        print(f"{time.process_time() - began:7.3f} CPU-seconds  {name}")
