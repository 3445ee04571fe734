"""One process's rewire: ties the import hook, the watcher, reloads and the log together."""
