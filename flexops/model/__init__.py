"""Meters and the pool around the assets, in Pyomo, and the solvers behind them."""
