"""Connects the import hook, the plugins, the watcher, reloads and the log in one process."""
