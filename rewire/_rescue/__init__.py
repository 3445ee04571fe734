"""Pauses a call whose error nothing would handle, and lets it go on after the fix."""
