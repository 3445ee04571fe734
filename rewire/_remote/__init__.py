"""Other processes: workers, pushed source and restarts."""
