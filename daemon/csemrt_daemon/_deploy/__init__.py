"""The files that set the daemon up as a service: links to those in systemd/ and config/."""
