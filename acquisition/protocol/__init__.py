"""Messages and sockets, which every process shares."""
