"""What the transmitter should send, what it may send, and whether it does."""
