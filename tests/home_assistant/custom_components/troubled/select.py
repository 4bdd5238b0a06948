from homeassistant.components.select import SelectEntity

from . import Troubled


class Mode(Troubled, SelectEntity):
    _attr_options = ("auto", "hold", "charge", "discharge")
    # As an inverter that was left forced while Home Assistant was down.
    _attr_current_option = "charge"

    async def async_select_option(self, option):
        await self.take("_attr_current_option", option)


async def async_setup_platform(hass, config, add, discovery_info=None):
    add([Mode(name) for name in ("a", "b", "plain")])
