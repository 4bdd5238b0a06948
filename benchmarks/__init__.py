"""Measurements of speed, memory and earnings. None of them is a test."""
