"""Each member's bill: what its meter cost, and its part of what the pool and selling brought."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from flexops.core.time import Floats
from flexops.model.trades import Trades
from flexops.settlement.charges import Charges
from flexops.settlement.frames import Spans
from flexops.settlement.owners import passed_on
from flexops.settlement.sharing import gain_weights, made_good, whole_cents

_NOISE_EUR = 1e-8
_IN_CENTS = ("bill_eur", "gain_eur", "pool_gain_eur", "reference_bill_eur", "alone_bill_eur")


@dataclass(frozen=True)
class Costs:
    """The day as it was run, as the reference, or outside the pool. Arrays are by member."""

    trades: Trades
    due: Charges
    own_eur: Floats
    kept_eur: Floats
    """What it leaves in store and has prepaid of a peak, beyond the reference."""

    @property
    def billed_eur(self) -> Floats:
        return np.asarray(self.trades.eur.sum(axis=1) + self.due.eur)

    @property
    def eur(self) -> Floats:
        return self.billed_eur + self.own_eur - self.kept_eur


def bills_frame(
    spans: Spans,
    real: Costs,
    reference: Costs,
    alone: Costs,
    income_eur: float,
    helped_kwh: Floats,
    owed_eur: Mapping[str, float],
    owners: pl.DataFrame,
) -> pl.DataFrame:
    """`owed_eur` are the losses against being alone that earlier days could not make good."""
    billing, extra_eur = spans.problems[0].site.billing, real.eur - reference.eur
    gain_eur, equal_parts = (
        income_eur - float(extra_eur.sum()),
        spans.present.sum(axis=1) / spans.present.sum(),
    )
    fee_eur, nobody_loses = billing.fee_share * max(gain_eur, 0), billing.sharing == "no_loser"
    weights = gain_weights(gain_eur, helped_kwh, equal_parts) if nobody_loses else equal_parts
    selling_eur = (
        (gain_eur - fee_eur) * weights if nobody_loses else (income_eur - fee_eur) * weights - extra_eur
    )

    pool_eur, (credit_eur, still_owed_eur) = alone.eur - reference.eur, np.zeros((2, len(spans.ids)))
    if nobody_loses and (spans.creditors or any(one.site.pool for one in spans.problems)):
        # The pool makes good its own losses first, so that selling pays for them only as a last resort.
        credit_eur = made_good(pool_eur)
        ahead_eur = pool_eur + credit_eur + selling_eur - [owed_eur.get(member, 0.0) for member in spans.ids]
        credit_eur += (more_eur := made_good(ahead_eur))
        still_owed_eur = (-ahead_eur - more_eur).clip(min=0)
    flexibility_eur = extra_eur + selling_eur + credit_eur

    # No rounding leaves a member with a loss that it did not have.
    as_alone = whole_cents(reference.billed_eur + pool_eur)
    most = np.where(nobody_loses & (pool_eur + credit_eur > -_NOISE_EUR), as_alone, np.inf)
    reference_cents = whole_cents(reference.billed_eur - credit_eur, most)
    unbilled_cents = whole_cents(real.kept_eur - real.own_eur + reference.own_eur)
    most = reference_cents + unbilled_cents
    if most.sum() < round(100 * (real.billed_eur - flexibility_eur).sum()):
        most = np.where(pool_eur + credit_eur + selling_eur > -_NOISE_EUR, as_alone + unbilled_cents, np.inf)
    billed_cents = whole_cents(real.billed_eur - flexibility_eur, most if nobody_loses else None)

    unshared = {
        "bill_eur": billed_cents / 100,
        "gain_eur": (reference_cents + unbilled_cents - billed_cents) / 100,
        "pool_gain_eur": (as_alone - reference_cents) / 100,
        "reference_bill_eur": reference_cents / 100,
        "alone_bill_eur": whole_cents(alone.billed_eur) / 100,
        "pool_owed_eur": still_owed_eur,
        "own_cost_eur": real.own_eur,
        "stored_eur": real.kept_eur,
        "reference_own_eur": reference.own_eur,
    }
    amounts = {
        name: passed_on(own, spans.ids, owners, in_cents=name in _IN_CENTS) for name, own in unshared.items()
    }
    return pl.DataFrame(
        {
            "member": spans.ids,
            "retail_eur": real.trades.retail_eur.sum(axis=1),
            "pool_eur": real.trades.pool_eur.sum(axis=1),
            "fee_eur": real.trades.fee_eur.sum(axis=1),
            "fixed_eur": real.due.fixed_eur,
            "peak_eur": real.due.peak_eur,
            "flexibility_eur": flexibility_eur,
            "pool_credit_eur": credit_eur,
            "aggregator_eur": fee_eur * weights,
            "shared_eur": amounts["bill_eur"] - billed_cents / 100,
            "reference_eur": amounts["reference_bill_eur"] + amounts.pop("reference_own_eur"),
            **amounts,
        }
    )
