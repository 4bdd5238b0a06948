"""A BSP to practise on: a real HTTP server with a real gate, and no money."""
