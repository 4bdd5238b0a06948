"""Between reschedules: the priced headroom, the tracker that draws on it, and a simulated plant."""
