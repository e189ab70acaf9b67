"""The store in ``data_dir``: raw samples in ``raw/``, and all else in ``results.sqlite``."""
