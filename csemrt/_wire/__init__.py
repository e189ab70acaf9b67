"""The messages, as bytes and as records. No socket is opened here."""
