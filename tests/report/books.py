"""Reading statements and bookings back, as their reader would check them."""

import csv
import re
from collections import Counter
from decimal import Decimal

from tests.report.pages import figure, table


def checked_total(page):
    """What is to pay, once every sum on the statement has been added up."""
    totals = {}
    for name in re.findall(r'<table aria-label="(\w+)">', page):
        *rows, total = table(page, name)
        lines, parts = [], {}
        for text, *_, amount in rows:
            if text.startswith("of which"):
                parts.setdefault(len(lines) - 1, []).append(figure(amount))
            elif text == "Before VAT":
                assert figure(amount) == sum(lines)
                totals[f"untaxed {name}"] = sum(lines)
            else:
                lines.append(figure(amount))
        assert [sum(own) for own in parts.values()] == [lines[i] for i in parts]
        assert sum(lines) == figure(total[-1])
        totals[name] = sum(lines)
        if name == "days":
            assert [sum(figure(row[i]) for row in rows) for i in (1, 2, -2)] == [
                figure(total[i]) for i in (1, 2, -2)
            ]
            assert figure(total[-2]) == totals.get("untaxed gain", totals["gain"])
    verb, due = re.search(r'"due">To (pay|receive): (\S+)', page).groups()
    due = figure(due) * (1 if verb == "pay" else -1)
    assert due == totals.get("retailer", 0) + totals.get("community", 0) == totals.get("bill", due)
    return due


def checked_balances(folder):
    """By account, once the bookings have been found to balance and to equal the statements."""
    rows = list(csv.DictReader((folder / "bookings.csv").read_text("utf-8-sig").splitlines(keepends=True)))
    accounts, entries, owed = Counter(), Counter(), Counter()
    for row in rows:
        amount = Decimal(row["debit"]) - Decimal(row["credit"])
        accounts[row["account"]] += amount
        entries[row["statement"], row["owed_to"]] += amount
        owed[row["statement"]] += amount * (row["account"] == "member")
    assert not any(entries.values())
    for page in (file.read_text() for file in folder.glob("*.html")):
        assert owed.pop(re.search(r"No\. (\S+)", page)[1], 0) == checked_total(page)
    assert not any(owed.values())
    return {account: float(amount) for account, amount in accounts.items() if amount}
