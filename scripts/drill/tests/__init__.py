"""Shows that the drill can fail."""
