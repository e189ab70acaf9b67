"""Run a command, and print its seconds, its busy cores and the MB of its largest process.

This is a small process of its own, because a child's peak memory starts at its parent's.
"""

import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    started = time.monotonic()
    done = subprocess.run(sys.argv[1:], capture_output=True, text=True)
    took_s = time.monotonic() - started
    if done.returncode:
        sys.exit(done.stderr)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(took_s, (used.ru_utime + used.ru_stime) / took_s, used.ru_maxrss * 1024 / 1e6)
