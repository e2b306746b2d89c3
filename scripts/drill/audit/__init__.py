"""What the records of a run show."""
