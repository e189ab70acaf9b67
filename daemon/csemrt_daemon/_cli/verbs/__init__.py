"""One module for each verb, with a ``register(app)`` that adds it.

All of them are imported for ``csemrt --help``, so each imports what is heavy (NumPy, pydantic,
sockets) inside its command.
"""
