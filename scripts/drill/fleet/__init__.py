"""The servers of a drill."""
