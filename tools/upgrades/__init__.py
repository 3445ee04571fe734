"""The parts of tools/upgrade.py."""
