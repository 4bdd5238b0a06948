"""The site file, and the local day as UTC periods."""
