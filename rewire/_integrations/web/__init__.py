"""Web frameworks, whose tables are filled by calls that the program makes as it starts."""
