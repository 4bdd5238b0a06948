"""Runs inside Home Assistant: devices whose next writes go as `troubled.set` says."""

import asyncio

from homeassistant.exceptions import HomeAssistantError
from homeassistant.helpers import entity_registry

DEVICES = {}


async def async_setup(hass, config):
    async def set_trouble(call):
        device = DEVICES[call.data["entity_id"]]
        device.troubles = list(call.data.get("writes", ()))
        device._attr_available = call.data.get("available", True)
        if unit := call.data.get("unit"):
            options = {"unit_of_measurement": unit}
            entity_registry.async_get(hass).async_update_entity_options(device.entity_id, "number", options)
        device.async_write_ha_state()

    hass.services.async_register("troubled", "set", set_trouble)
    return True


class Troubled:
    _attr_should_poll = False

    def __init__(self, name):
        self._attr_name = self._attr_unique_id = name
        self.troubles = []

    async def async_added_to_hass(self):
        DEVICES[self.entity_id] = self

    async def take(self, field, value):
        """A trouble is `refuse`, `crash`, `ignore`, or the seconds that the write takes."""
        trouble = self.troubles.pop(0) if self.troubles else 0
        if trouble == "refuse":
            raise HomeAssistantError("The inverter is busy")
        if trouble == "crash":
            raise TimeoutError
        if trouble != "ignore":
            await asyncio.sleep(trouble)
            setattr(self, field, value)
            self.async_write_ha_state()
