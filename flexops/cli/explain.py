"""`flexops explain`."""

from typing import Annotated

import typer

from flexops.cli.options import Day, Out, SitePath
from flexops.cli.show import say


def explain(
    site: SitePath,
    member: Annotated[str, typer.Option(metavar="ID", help="The member's id.")],
    day: Day,
    out: Out,
) -> None:
    """Write one member's page for a settled day: what each device did, why, and what it earned."""
    from flexops.report.explain import member_page
    from flexops.report.explain_day import MemberDay
    from flexops.site.file import load_site
    from flexops.store.parquet import Store

    own, store = load_site(site), Store(out)
    page = member_page(MemberDay(store, own, day, member))
    say(f"The page is at {store.write_page(f'explain-{member}', own.name, day, page)}")
