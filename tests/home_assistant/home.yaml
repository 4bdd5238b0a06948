# A home that uses 1 kW. Its battery has a mode and an unsigned power, and reads positive as it discharges.
homeassistant: {time_zone: UTC, country: DK}
api:
auth:
input_boolean:
  battery_online: {initial: true}
  battery_override:
  car_charge_now:
  charger: {initial: true}
  heater: {initial: true}
input_number:
  battery_watts: {min: 0, max: 5000, step: 10, unit_of_measurement: W}
  charger_current: {min: 6, max: 16, step: 1, initial: 16, unit_of_measurement: A}
  noise: {min: 0, max: 20, step: 1}
input_select:
  battery_mode: {options: [Self use, Standby, Force charge, Force discharge]}
timer:
  battery_lease:
  charger_lease:
  heater_lease:
template:
  - sensor:
      - name: battery power
        unit_of_measurement: W
        availability: &online "{{ is_state('input_boolean.battery_online', 'on') }}"
        state: >-
          {% set watts = states('input_number.battery_watts') | float %}
          {{ {'Self use': 1000, 'Force charge': -watts, 'Force discharge': watts}.get(states('input_select.battery_mode'), 0) }}
      - {name: battery soc, unit_of_measurement: "%", availability: *online, state: "50"}
      - name: charger power
        unit_of_measurement: kW
        state: "{{ is_state('input_boolean.charger', 'on') * states('input_number.charger_current') | float * 0.23 }}"
      - {name: car soc, unit_of_measurement: "%", state: "50"}
      - {name: heater power, unit_of_measurement: W, state: "{{ 2000 * is_state('input_boolean.heater', 'on') }}"}
      - {name: heater temperature, unit_of_measurement: °F, state: "140"}
      - name: grid power
        unit_of_measurement: W
        state: >-
          {{ 990 + states('input_number.noise') | float - states('sensor.battery_power') | float(0)
             + 1000 * states('sensor.charger_power') | float(0) + states('sensor.heater_power') | float(0) }}
    binary_sensor:
      - {name: car plugged, state: "on"}
    select:
      - name: battery mode
        availability: *online
        state: "{{ states('input_select.battery_mode') }}"
        options: "{{ state_attr('input_select.battery_mode', 'options') }}"
        select_option:
          service: input_select.select_option
          data: {entity_id: input_select.battery_mode, option: "{{ option }}"}
