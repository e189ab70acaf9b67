"""``python -m csemrt_daemon`` is the ``csemrt`` command."""

from csemrt_daemon._cli.main import main

if __name__ == "__main__":
    main()
