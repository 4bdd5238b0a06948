"""The record of a site's runs, which only grows, and the public tables that are published from it."""
