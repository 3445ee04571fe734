"""Events, settings and raw inspection: the plain data that every other folder shares."""
