"""How a run meets the world, and so what a sum of money rests on."""

from enum import StrEnum

SANDBOX = "sandbox"
"""As a destination, the sandbox is not named by its URL, since its port may change between starts."""


class Mode(StrEnum):
    LIVE = "live"
    """On the real clock, with the site's market and hardware."""
    REHEARSAL = "rehearsal"
    """On a shifted clock, with the sandbox and a simulated plant."""
    REPLAY = "replay"
    """On a shifted clock, with a simulated market and plant: backfills, backtests and the command line."""


class Basis(StrEnum):
    LIVE = "live"
    """Run on the day itself, with the site's own market."""
    SANDBOX = "sandbox"
    """Run or rehearsed against the sandbox."""
    REPLAY = "replay"
    """Replayed by a backfill or a backtest."""

    @property
    def caveat(self) -> str:
        """To stand beside the money. It is empty for real money."""
        return {
            Basis.SANDBOX: "Simulated: the orders came from the sandbox, so no money is due.",
            Basis.REPLAY: "Simulated: a replay of past prices, so no money is due.",
        }.get(self, "")
