#!/bin/sh
# The tests use a real broker, browser, systemd and C compiler. As root, install what is missing.
# Otherwise say how: the tests that need them are then skipped, each with its reason.
PATH="$PATH:/usr/sbin"
missing=
for pair in mosquitto:mosquitto chromium:chromium openssl:openssl systemd-analyze:systemd git:git cc:gcc; do
    command -v "${pair%:*}" >/dev/null || missing="$missing ${pair#*:}"
done
[ -f /usr/include/zmq.h ] || missing="$missing libc6-dev libzmq3-dev"
[ -n "$missing" ] || exit 0

if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    export DEBIAN_FRONTEND=noninteractive
    apt-get update -qq
    # shellcheck disable=SC2086
    apt-get install -y -qq --no-install-recommends $missing >/dev/null
else
    echo "Some tests will be skipped. To run them all: sudo apt-get install$missing" >&2
fi
