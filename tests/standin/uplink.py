"""A slow link from the client to the service, with no real waiting."""

import socket


def install(set_attribute, bits_a_second):
    """A write fails if it would outlast its socket's timeout, as Python's `sendall` does."""
    send = socket.socket.sendall

    def send_slowly(connection, data, *flags):
        timeout = connection.gettimeout()
        if timeout is not None and 8 * len(data) / bits_a_second > timeout:
            raise TimeoutError("The write operation timed out")
        send(connection, data, *flags)

    set_attribute(socket.socket, "sendall", send_slowly)
