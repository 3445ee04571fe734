"""Connects a session to other processes: workers, senders of source, and a supervisor."""
