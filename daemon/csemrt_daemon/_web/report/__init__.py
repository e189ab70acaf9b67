"""The QC report of a tow line: the monitor's panels, in one file that needs nothing else."""
