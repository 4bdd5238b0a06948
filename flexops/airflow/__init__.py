"""The plugin, and what the DAGs import."""
