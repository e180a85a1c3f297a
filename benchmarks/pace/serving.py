"""The store at which the benchmarks' ranks meet."""

import socket

from torch import distributed


def serve_store() -> distributed.TCPStore:
    """A store on a free port of 127.0.0.1. As under torchrun, a process that is no rank serves it."""
    listener = socket.create_server(("127.0.0.1", 0))
    port = listener.getsockname()[1]
    return distributed.TCPStore("127.0.0.1", port, is_master=True, master_listen_fd=listener.detach())
