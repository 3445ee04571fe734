"""The parts of tools/replay.py."""
