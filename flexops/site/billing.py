"""The part of the site file that says how the day's result is shared."""

from flexops.site.fields import Section


class Billing(Section):
    """Members' bills."""
