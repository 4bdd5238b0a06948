"""flexops side by side with other ways to plan a community. Run `make bench`."""
