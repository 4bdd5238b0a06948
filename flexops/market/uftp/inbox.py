"""The endpoint that the DSO posts to. A message and our response are on the disk before it hears 200."""

import logging
import re
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from threading import Lock
from typing import Any

import shapeshifter_uftp as uftp
from fastapi import FastAPI, Request, Response
from fastapi.concurrency import run_in_threadpool

from flexops.core.errors import InputError
from flexops.market.answers import Answer
from flexops.market.shared_files import locked
from flexops.market.transport import Rejected, Unreachable, quoted
from flexops.market.uftp.acceptance import MessageRejected, day_of, instant_of, take_order, take_request
from flexops.market.uftp.records import DsoRecords
from flexops.market.uftp.wire import DsoConnection, new_stamp, read, read_envelope, verified
from flexops.net.hosting import hosted
from flexops.net.xml import MAX_BYTES, InvalidDocument
from flexops.site.markets import UftpMarket
from flexops.site.schema import Site
from flexops.store.files import replace_file

PATH = "/shapeshifter/api/v3/message"
_UUID = re.compile(r"[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}")
# These say only that an earlier copy of our message arrived.
_REPEATS = ("already submitted", "duplicate identifier")
_LONGEST_PAUSE_SECONDS = 60

log = logging.getLogger("flexops.inbox")

Seller = tuple[Site, UftpMarket]


@dataclass(frozen=True)
class Inbox:
    sites: Callable[[], Sequence[Site]]
    out: Path
    now: Callable[[], datetime]
    plan_again: Callable[[str], object]
    """Gets the name of a site whose planning began before a request came."""
    _lock: Lock = field(default_factory=Lock)
    _pauses: dict[Path, tuple[float, float]] = field(default_factory=dict)
    """For each DSO that is not answering: how long we wait, and until when."""

    def hosted(self, host: str, port: int) -> AbstractContextManager[str]:
        app = FastAPI(openapi_url=None)

        @app.post(PATH)
        async def receive(request: Request) -> Response:
            try:
                return Response(status_code=await run_in_threadpool(self.receive, await request.body()))
            except InvalidDocument as error:
                return Response(str(error), 400, media_type="text/plain")

        return hosted(app, "inbox", host, port, max_bytes=MAX_BYTES, token=None)

    def receive(self, content: bytes) -> int:
        """The HTTP status."""
        envelope = read_envelope(content)
        signed = [
            (site, market, inner)
            for site, market in self._sellers()
            if (market.dso_domain, "DSO") == (envelope.sender_domain, envelope.sender_role)
            if (inner := verified(envelope.body, market))
        ]
        if not signed:
            return 401
        message = read(signed[0][2])
        if not isinstance(message, uftp.PayloadMessage) or not all(
            _UUID.fullmatch(name or "") for name in (message.message_id, message.conversation_id)
        ):
            raise InvalidDocument("Its MessageID and ConversationID must be UUIDs.")
        parties = (message.sender_domain, message.recipient_domain)
        sellers = [
            (site, market) for site, market, _ in signed if (market.dso_domain, market.domain) == parties
        ]
        if not sellers:
            raise InvalidDocument("Its SenderDomain or RecipientDomain is not known here.")

        records = DsoRecords(self.out, sellers[0][1])
        kept = records.folder / "received" / f"{message.message_id.lower()}.xml"
        with self._lock, locked(kept.parent):
            if not kept.exists():
                self._handle(message, sellers, records)
                replace_file(kept, content)
            elif read(kept.read_bytes()).body != envelope.body:
                self._respond(message, records, "Duplicate Identifier")
        return 200

    def deliver(self) -> None:
        """Post the responses that are waiting. One that cannot be delivered now stays for the next call."""
        for folder, market in {DsoRecords(self.out, m).folder: m for _, m in self._sellers()}.items():
            pause, until = self._pauses.get(folder, (0.5, 0))
            if time.monotonic() < until:
                continue
            try:
                for file in sorted((folder / "unsent").glob("*.xml")):
                    try:
                        DsoConnection.to(market).endpoint.post(
                            file.read_bytes(), time.monotonic() + market.timeout_seconds
                        )
                        file.unlink()
                    except Rejected as error:
                        log.error("%s: %s", file.rename(file.with_suffix(".refused")), error)
                self._pauses.pop(folder, None)
            except (Unreachable, InputError) as error:
                log.warning("A response waits. %s", error)
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
                self._pauses[folder] = pause, time.monotonic() + pause

    def _sellers(self) -> list[Seller]:
        return [(site, site.market) for site in self.sites() if isinstance(site.market, UftpMarket)]

    def _handle(self, message: Any, sellers: list[Seller], records: DsoRecords) -> None:
        if isinstance(message, uftp.FlexOfferResponse):
            self._store_answer(message, message.flex_offer_message_id, records)
            records.release(message.flex_offer_message_id)
        elif isinstance(message, uftp.FlexOfferRevocationResponse):
            self._store_answer(message, message.flex_offer_revocation_message_id, records)
        elif isinstance(message, uftp.FlexRequest | uftp.FlexOrder):
            behind = [seller for seller in sellers if seller[1].congestion_point == message.congestion_point]
            rejections = [self._accept_or_reject(message, *seller) for seller in behind]
            # Of several sites behind one point, the one that knows the offer has the say.
            rejections.sort(key=lambda text: (text is not None, text == "Unknown Reference"))
            rejection = rejections[0] if rejections else "Invalid Congestion Point"
            self._respond(message, records, rejection)
        elif isinstance(message, uftp.TestMessage):
            self._queue(records, uftp.TestMessageResponse(result=None), message.conversation_id)
        else:
            log.warning("%s %s is kept, but not answered.", type(message).__name__, message.message_id)

    def _accept_or_reject(self, message: Any, site: Site, market: UftpMarket) -> str | None:
        records = DsoRecords(self.out, market)
        try:
            day = day_of(message, site, self.now())
            with records.edit(site.name, day) as day_record:
                if isinstance(message, uftp.FlexRequest):
                    take_request(message, day_record, site, market, day, self.now())
                    if self.now() >= site.planning_time(day):
                        self.plan_again(site.name)
                    return None
                if (message.flex_offer_message_id or "").lower() not in day_record.offers:
                    raise MessageRejected("Unknown Reference")
                rivals = take_order(message, day_record, records.answers, site.quarters(day), self.now())
        except MessageRejected as rejection:
            return str(rejection)
        for rival in rivals:
            records.queue_once_accepted(rival.stamp.id, DsoConnection.to(market).revocation(rival))
        return None

    def _store_answer(self, response: Any, ours: str, records: DsoRecords) -> None:
        accepted = response.result == "Accepted"
        reason = "" if accepted else quoted(response.rejection_reason or "no reason given")
        if reason.lower() not in _REPEATS:
            at = instant_of(response.time_stamp) or self.now()
            answer = Answer(id=response.message_id, at=at, accepted=accepted, reason=reason)
            records.answers.put(ours, answer)

    def _respond(self, message: Any, records: DsoRecords, rejection: str | None) -> None:
        verdict = {"result": uftp.AcceptedRejected("Rejected" if rejection else "Accepted")}
        if isinstance(message, uftp.FlexRequest):
            response = uftp.FlexRequestResponse(flex_request_message_id=message.message_id, **verdict)
        elif isinstance(message, uftp.FlexOrder):
            response = uftp.FlexOrderResponse(flex_order_message_id=message.message_id, **verdict)
        else:
            return
        response.rejection_reason = rejection
        self._queue(records, response, message.conversation_id)
        level = logging.WARNING if rejection else logging.INFO
        log.log(level, "%s %s: %s.", type(message).__name__, message.message_id, rejection or "accepted")

    def _queue(self, records: DsoRecords, response: Any, conversation: str) -> None:
        records.queue(DsoConnection.to(records.market).signed(response, new_stamp(self.now(), conversation)))
