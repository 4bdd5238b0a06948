"""What every source provides."""

from flexops.site.fields import Section


class Source(Section):
    """A place that series come from."""

    type: str
    known: str = "ahead"
