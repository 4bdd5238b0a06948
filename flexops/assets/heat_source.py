"""What boilers, CHP units and heat pumps have in common."""

from typing import ClassVar, Self

from pydantic import model_validator

from flexops.assets.asset import Equations, HeatRole, Terms
from flexops.assets.least_times import Switched
from flexops.core.fields import FieldError, Share


class HeatSource(Switched):
    """A plant that is either off, or runs between its minimum load and its rating."""

    heat_role: ClassVar = HeatRole.ELECTRIC

    min_load: Share = 0
    """The lowest share of its rating at which it can run."""

    @model_validator(mode="after")
    def _can_be_told_from_off(self) -> Self:
        if self.has_least_times and not self.min_load:
            raise FieldError("is needed with a least time, or it could run at nothing. Add it.", "min_load")
        return self

    def output(self, m: Equations, rating_kw: float) -> tuple[Terms, dict[str, Terms]]:
        """With the state that its least times need."""
        output = m.variables("output_kw", 0, rating_kw)
        if not self.min_load:
            return output, {}
        on = m.switches("on")
        m.at_most("rating", output, rating_kw * on)
        m.at_most("min_load", self.min_load * rating_kw * on, output)
        return output, self.committed(m, on)

    @property
    def least_running_share(self) -> float:
        return self.min_load

    def nearest_output(self, asked_kw: float, rating_kw: float) -> float:
        least_kw = self.min_load * rating_kw
        return 0.0 if asked_kw <= least_kw / 2 else min(max(asked_kw, least_kw), rating_kw)
