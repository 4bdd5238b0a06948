from homeassistant.components.number import NumberEntity

from . import Troubled


class Watts(Troubled, NumberEntity):
    _attr_device_class, _attr_native_unit_of_measurement = "power", "W"
    _attr_native_min_value, _attr_native_max_value, _attr_native_step = 0, 5000, 10
    _attr_native_value = 0.0

    async def async_set_native_value(self, value):
        await self.take("_attr_native_value", value)


async def async_setup_platform(hass, config, add, discovery_info=None):
    add([Watts(name) for name in ("a", "b", "unsigned", "solar")])
