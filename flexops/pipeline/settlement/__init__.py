"""The day after: the readings, the reference and the bills."""
