"""The operating system: logs, systemd and Unix sockets."""
