"""The store's files, as a killed writer leaves them."""

import signal
import subprocess
import sys

from csemrt._store.reader import StoreReader
from tests.rig import synthetic
from tests.rig.delivery import contents
from tests.rig.stored import store_blocks

# With so small a cache, the change reaches the file before it is committed.
KILLED_WRITER = """
import os, signal, sqlite3, sys
db = sqlite3.connect(sys.argv[1])
db.execute("PRAGMA cache_size = 1")
db.execute("UPDATE blocks SET data = zeroblob(length(data))")
os.kill(os.getpid(), signal.SIGKILL)
"""


def test_a_raw_file_with_a_hot_journal_reads_as_it_was_last_committed(tmp_path):
    t = synthetic.times(250.0)
    blocks = synthetic.cut("TX", {"I": synthetic.signal(t)}, t, 250.0)
    store_blocks(tmp_path, blocks)
    (path,) = tmp_path.glob("raw/*")
    committed = path.read_bytes()
    assert subprocess.run([sys.executable, "-c", KILLED_WRITER, path]).returncode == -signal.SIGKILL
    assert path.read_bytes() != committed
    with StoreReader(tmp_path) as store:
        assert contents(store.blocks("TX")) == contents(blocks)
