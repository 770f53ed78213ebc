"""Each decision maker's effect."""
