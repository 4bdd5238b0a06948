"""The planners: a problem goes in and a result comes out, with no I/O."""
