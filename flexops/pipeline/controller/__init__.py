"""The long-running process that runs the tracker against a site's real devices."""
