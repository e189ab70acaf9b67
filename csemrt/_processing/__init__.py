"""The Processor, and its use on arrays and on a store."""
