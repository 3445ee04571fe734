"""Works out, while the old code still runs, what a batch may reach and what that had built."""
