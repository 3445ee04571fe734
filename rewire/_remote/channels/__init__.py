"""Carries JSON messages over sockets, all served by one thread."""
