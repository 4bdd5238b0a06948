"""The site file's `market`: who takes the offers, and by which protocol."""

import re
from base64 import b64decode
from collections.abc import Mapping
from types import MappingProxyType
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from flexops.core.fields import FieldError, Positive, Section, Url, one_of
from flexops.site.products import Flexibility, Reserve


def _like(pattern: str, what: str) -> AfterValidator:
    def check(value: str) -> str:
        if not re.fullmatch(pattern, value):
            raise ValueError(f"is {value}, but it must be {what}.")
        return value

    return AfterValidator(check)


def _public_key(value: str) -> str:
    try:
        size = len(b64decode(value.removeprefix("cs1."), validate=True))
    except ValueError:
        size = 0
    # A private key has 64 bytes and no prefix. The value is not quoted, in case it is one.
    if size != 32 and not (size == 64 and value.startswith("cs1.")):
        raise ValueError("must be a public key: 32 bytes in base64, or the cs1. text of a DNS record.")
    return value


Domain = Annotated[str, _like(r"([a-z0-9]+(-[a-z0-9]+)*\.)+[a-z]{2,}", "a domain in lower case")]
_EIC = r"[0-9A-Z-]{16}", "an EIC code of 16 capitals, digits and hyphens"
Eic = Annotated[str, _like(*_EIC)]
CodingScheme = Annotated[str, _like(r"[0-9A-Z]{3}", "a coding scheme, such as NFI or A01")]
Reference = Annotated[str, _like(r"[^\x00-\x1f\ud800-\udfff\ufffe\uffff]+", "one line of text")]
CongestionPoint = Annotated[
    str,
    _like(
        r"ea1\.[0-9]{4}-[0-9]{2}\.[ -~]{1,244}:[ -~]{1,244}|ean\.[0-9]{12,34}",
        "ean. and 12 to 34 digits, or an ea1. address",
    ),
]


class MarketSettings(Section):
    """Whoever takes the offers."""

    type: str
    timeout_seconds: Positive = 20
    """How long to wait for each reply."""

    OWN_RULES: ClassVar[Mapping[str, Any]] = MappingProxyType({})
    """Those of `MarketRules` that its kind decides."""

    @property
    def destination(self) -> str:
        """Its name in the outbox and in `receipts`."""
        raise NotImplementedError

    def require_sellable(self, timezone: str, flexibility: Flexibility, reserve: Reserve | None) -> None:
        """Refuse a site that plans what this protocol cannot carry."""

    def with_own_defaults(self, reserve: Reserve) -> Reserve:
        """With this market's rules wherever the site file is silent."""
        return reserve


class JsonMarket(MarketSettings):
    """A balancing service provider (BSP) with the JSON API."""

    type: Literal["json"] = "json"
    url: Url
    """The root of its API."""
    token_env: str = "FLEXOPS_BSP_TOKEN"
    """The environment variable that holds the token."""
    connection: str | None = None
    """An Airflow connection whose password is the token, instead of `token_env`."""

    @property
    def destination(self) -> str:
        return self.url


class OAuth(Section):
    """The OAuth2 client credentials that get a bearer token for a UFTP endpoint."""

    token_url: Url
    """Where tokens are issued."""
    client_id_env: str = "FLEXOPS_UFTP_CLIENT_ID"
    """The environment variable that holds the client's id."""
    client_secret_env: str = "FLEXOPS_UFTP_CLIENT_SECRET"
    """The environment variable that holds its secret."""


class UftpMarket(MarketSettings):
    """A distribution system operator (DSO) that speaks Shapeshifter UFTP."""

    type: Literal["uftp"] = "uftp"
    url: Url
    """The DSO's endpoint, with its whole path."""
    dso_domain: Domain
    """The DSO's name in messages."""
    dso_public_key: Annotated[str, AfterValidator(_public_key)]
    """The key that its messages are checked with."""
    domain: Domain
    """The aggregator's own name in messages."""
    congestion_point: CongestionPoint
    """The point that the site lies behind."""
    key_env: str = "FLEXOPS_UFTP_KEY"
    """The environment variable that holds the aggregator's private key."""
    version: Annotated[Literal["3.0.0", "3.1.0"], one_of("3.0.0", "3.1.0")] = "3.1.0"
    """The version of the messages that are sent."""
    single_option: bool = True
    """Offer only a curve's largest step. Turn it off for a DSO that can order one of several options."""
    contract_id: Reference | None = None
    """The `ContractID` of an offer whose request names none, or that answers no request."""
    baseline_reference: Reference | None = None
    """The `BaselineReference` of every offer: the name of the baseline that is agreed with the DSO."""
    power: Annotated[Literal["change", "limit"], one_of("change", "limit")] = "change"
    """What a power in a message states: a `change` from the baseline, or a `limit` on net consumption."""
    oauth: OAuth | None = None
    """No token is sent if left out."""

    OWN_RULES: ClassVar = MappingProxyType({"revokes_first": True})

    @property
    def destination(self) -> str:
        return f"uftp:{self.dso_domain}/{self.congestion_point}"

    def require_sellable(self, timezone: str, flexibility: Flexibility, reserve: Reserve | None) -> None:
        if not re.match("(Africa|America|Australia|Europe|Pacific)/", timezone):
            raise FieldError(f"is {timezone}, but UFTP needs a zone like Europe/Amsterdam.", "timezone")
        if reserve:
            raise FieldError("cannot be sold over UFTP. Remove it, or name another market.", "reserve")
        if self.power == "limit" and flexibility.windows:
            cause = "cannot be sold while market.power is limit: only a request states one. Remove them."
            raise FieldError(cause, "flexibility", "windows")
        for i, window in enumerate(flexibility.windows):
            if window.shape == "free":
                cause = "is free, but a UFTP offer states its power in every period. Make it flat."
                raise FieldError(cause, "flexibility", "windows", i, "shape")


_ENERGINET, _STATNETT = "10X1001A1001A248", "10X1001A1001A38Y"


class LeastBidSizes(NamedTuple):
    usual_mw: int
    last_mw: int
    """Of the dearest bid of a ladder, and so the least that can be bid at all."""


class NordicMarket(MarketSettings):
    """The Nordic mFRR energy market, through an exchange folder. Sites that share `folder` and `resource`
    are one bidding group."""

    OWN_RULES: ClassVar = MappingProxyType({"orders_unbid": True})

    type: Literal["nordic"] = "nordic"
    folder: str
    """The exchange folder, relative to the site file."""
    party: Annotated[str, _like(r"[!-~]{1,16}", "a code of up to 16 characters, without spaces")]
    """The BSP's own code."""
    party_scheme: CodingScheme = "A01"
    """The coding scheme of `party`: A01 for EIC, A10 for GS1, or a national one such as NSE."""
    resource: Annotated[str, _like(r"[!-~]{1,60}", "the reserve object's code, without spaces")]
    """The reserve object that the operator has registered."""
    resource_scheme: CodingScheme = "NFI"
    """The coding scheme of `resource`."""
    operator: Eic = "10X1001A1001A264"
    """The transmission system operator's code; Fingrid's if left out."""
    area: Eic = "10YFI-1--------U"
    """The control area; Finland if left out."""
    bidding_zone: Eic | None = None
    """Where the resource is connected; `area` if left out."""
    version: Annotated[Literal["7.2", "7.4"], one_of("7.2", "7.4")] = "7.4"
    """The version of the bid documents."""
    psr_type: Annotated[str, _like(r"[AB][0-9]{2}", "a production type, such as B16 or B20")] | None = None
    """Each bid's production type. If left out, B20 (other) for Energinet, and none for the rest."""
    min_bid_mw: Annotated[int, Field(ge=1, le=9999)] | None = None
    """The least size of a bid. If left out, 10 for Statnett, and 1 for the rest."""
    min_last_bid_mw: Annotated[int, Field(ge=1, le=9999)] | None = None
    """The least size of one bid in each quarter-hour and direction, the dearest. It is `min_bid_mw` if left
    out, but 5 for Statnett if both are."""

    @model_validator(mode="after")
    def _has_a_party_of_its_scheme(self) -> Self:
        if self.party_scheme == "A01" and not re.fullmatch(_EIC[0], self.party):
            raise FieldError(
                f"is {self.party}, but it must be {_EIC[1]}, unless party_scheme is set.", "party"
            )
        return self

    @model_validator(mode="after")
    def _has_bids_that_can_be_written(self) -> Self:
        if self.psr_type and self.version == "7.2":
            raise FieldError("has no place in version 7.2. Remove it, or use version 7.4.", "psr_type")
        if (sizes := self.bid_sizes).last_mw > sizes.usual_mw:
            cause = f"is {sizes.last_mw}, above min_bid_mw of {sizes.usual_mw}. Lower it, or leave it out."
            raise FieldError(cause, "min_last_bid_mw")
        return self

    @property
    def production_type(self) -> str | None:
        return self.psr_type or ("B20" if (self.operator, self.version) == (_ENERGINET, "7.4") else None)

    @property
    def bid_sizes(self) -> LeastBidSizes:
        usual = LeastBidSizes(10, 5) if self.operator == _STATNETT else LeastBidSizes(1, 1)
        return LeastBidSizes(
            self.min_bid_mw or usual.usual_mw, self.min_last_bid_mw or self.min_bid_mw or usual.last_mw
        )

    @property
    def destination(self) -> str:
        return f"nordic:{self.operator}/{self.resource}"

    def require_sellable(self, timezone: str, flexibility: Flexibility, reserve: Reserve | None) -> None:
        if flexibility.windows:
            cause = "cannot be sold in the Nordic mFRR market. Remove them, or name another market."
            raise FieldError(cause, "flexibility", "windows")
        if reserve and reserve.rules.bids_only_awards:
            cause = "is 60, but the Nordic market takes bids for quarter-hours, with no award. Leave it out."
            raise FieldError(cause, "reserve", "period_minutes")

    def with_own_defaults(self, reserve: Reserve) -> Reserve:
        usual = {"period_minutes": 15, "baseline": "gate"}
        return reserve.model_copy(
            update={k: v for k, v in usual.items() if k not in reserve.model_fields_set}
        )


MARKET_TYPES = (JsonMarket, UftpMarket, NordicMarket)
