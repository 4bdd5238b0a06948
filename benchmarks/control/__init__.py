"""One controller against simulated homes on a real broker. The tests use these homes too."""
