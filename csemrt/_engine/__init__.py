"""The engine: blocks in, stacks out, with no I/O and no clock of its own."""
