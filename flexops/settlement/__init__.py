"""Delivery, income and bills: values in, frames out."""
