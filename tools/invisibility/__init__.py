"""The parts of tools/invisible.py."""
