"""Where the antenna and the receivers were, and on which tow line. No I/O and no clock."""
