"""``csemrt simulate`` and ``csemrt demo``: a survey file acted out by the simulator."""
