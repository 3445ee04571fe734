"""Sockets that carry one JSON message a line, and the one thread that serves them all."""
