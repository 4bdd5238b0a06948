"""Opening the link that a site names."""

from flexops.core.errors import InputError
from flexops.plant.bridge import BridgeLink
from flexops.plant.home_assistant import HomeAssistantLink
from flexops.plant.link import Link
from flexops.plant.mqtt import MqttLink
from flexops.site.control import HomeAssistant, Http, Mqtt
from flexops.site.schema import Site


def open_link(site: Site) -> Link:
    """It need not be up. Only what no wait can mend, such as a missing token, is an error."""
    match settings := site.control.link:
        case HomeAssistant():
            return HomeAssistantLink(settings, site)
        case Mqtt():
            return MqttLink(settings, site)
        case Http():
            return BridgeLink(site)
    raise InputError(
        f"{site.file}: the site has no control.link. See docs/how-to/one-home.md or community.md for one."
    )
