"""What ``csemrt plan`` reads and prints. The science is in ``csemrt._planning``."""
