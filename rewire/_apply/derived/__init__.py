"""Makes what old code built follow an edit: build it as it was and as it is, and merge the two."""
