"""Pages to open in a browser: each is one HTML file that needs no network."""
