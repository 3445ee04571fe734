"""What rewritten code calls once its flag is set."""
