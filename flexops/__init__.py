"""Sell the flexibility of an energy community or a plant, every day."""
