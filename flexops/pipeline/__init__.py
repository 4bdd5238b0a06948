"""The steps that the DAGs and the command line share. Each reads, calls and writes, and is safe to repeat."""
