"""The store in ``data_dir``: ``raw/`` for samples, and ``results.sqlite`` and its mirror."""
