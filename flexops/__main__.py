"""`python -m flexops` is the `flexops` command."""

from flexops.cli import main

main()
