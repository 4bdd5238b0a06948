blueprint:
  name: flexops over MQTT
  description: >-
    Reports one meter or device to a community's broker every ten seconds, and passes its commands on.
    A meter needs only a topic and a power. A device that takes commands also needs a lease, and an
    automation from the blueprint "flexops lease".
  domain: automation
  input:
    topic: {name: Topic, description: "As the community gives it, such as homes/h1/battery.", selector: {text: {}}}
    power: {name: Power, description: In W or kW., selector: {entity: {}}}
    power_sign:
      name: Sign of the power
      description: -1 if it reads positive while feeding in or discharging.
      default: 1
      selector: {number: {min: -1, max: 1, step: 2, mode: box}}
    soc: {name: State of charge, description: In %., default: "", selector: {entity: {}}}
    temperature: {name: Temperature, default: "", selector: {entity: {}}}
    plugged: {name: Car plugged in, default: "", selector: {entity: {}}}
    override: {name: Override, description: On to keep flexops away., default: "", selector: {entity: {}}}
    charge_now: {name: Charge now, default: "", selector: {entity: {}}}
    lease: {name: Lease, description: Without it no command is followed., default: "", selector: {entity: {domain: timer}}}
    setpoint: {name: Power set-point, default: "", selector: {entity: {domain: [number, input_number]}}}
    setpoint_sign:
      name: Sign of the set-point
      description: -1 if a positive one makes it discharge or generate, as the limit of a solar inverter does.
      default: 1
      selector: {number: {min: -1, max: 1, step: 2, mode: box}}
    current: {name: Charging current, default: "", selector: {entity: {domain: [number, input_number]}}}
    switch: {name: Relay or pause switch, default: "", selector: {entity: {domain: [switch, input_boolean]}}}
    mode: {name: Mode, default: "", selector: {entity: {domain: [select, input_select]}}}
    modes:
      name: The mode's options
      description: Add `own` to have it reported when the device is not back under its own control.
      default: {hold: hold, charge: charge, discharge: discharge}
      selector: {object: {}}

mode: queued
trigger_variables:
  topic: !input topic
trigger:
  - {platform: time_pattern, seconds: /10, id: report}
  - {platform: mqtt, topic: "{{ topic }}/command", id: command}
  - {platform: mqtt, topic: "{{ topic }}/lease", id: lease}

variables:
  power: !input power
  power_sign: !input power_sign
  soc: !input soc
  temperature: !input temperature
  plugged: !input plugged
  override: !input override
  charge_now: !input charge_now
  lease: !input lease
  setpoint: !input setpoint
  setpoint_sign: !input setpoint_sign
  current: !input current
  switch: !input switch
  mode: !input mode
  modes: !input modes
  kw_in: {mW: 0.000001, W: 0.001, kW: 1, MW: 1000}
  amperes_in: {mA: 0.001, A: 1}
  told: "{{ trigger.payload_json if trigger.payload_json is defined and trigger.payload_json is mapping else {} }}"
  number: "{{ setpoint or current }}"

action:
  # A run may have queued behind a slow write, so these are worked out only now.
  - variables:
      # A message that comes late holds for less, and one that has expired does nothing.
      seconds: >-
        {{ [told.get('seconds') | int(0), as_timestamp(told.get('valid_until'), 0) - as_timestamp(now()), 900] | min | int }}
      is_overridden: "{{ override != '' and not is_state(override, 'off') }}"
      # A number that cannot be negative has no direction, unless a mode gives it one.
      takes_magnitude: >-
        {{ setpoint != '' and mode != '' and modes.get('charge') != modes.get('discharge')
           and state_attr(setpoint, 'min') | float(-1) >= 0 }}
      # What 1 on the number is, in kW or in amperes.
      unit: "{{ (kw_in if setpoint else amperes_in).get(state_attr(number, 'unit_of_measurement')) if number else none }}"
      is_command: "{{ trigger.id == 'command' and seconds > 0 and told.get('mode') in modes }}"
      # Each entity is written only if it holds something else. None if the command cannot be followed.
      calls: >-
        {% set wants = 'on' if told.get('on', told.get('mode') != 'hold') else 'off' %}
        {% set made = namespace(calls=[], can=[number, switch, mode] | select | select('is_state', 'unavailable') | list == []) %}
        {% if is_command and number and not (switch and wants == 'off') %}
          {% set kw = told.get('power_kw', 0) %}
          {% set asked = (kw | abs if takes_magnitude else setpoint_sign * kw) if setpoint else told.get('amperes', 0) %}
          {% if unit and made.can %}
            {% set value = [[(asked / unit) | round(6), state_attr(number, 'min')] | max, state_attr(number, 'max')] | min %}
            {% set made.can = value * asked >= 0 %}
            {% if value != states(number) | float(none) %}{% set made.calls = [[number, 'set_value', {'value': value}]] %}{% endif %}
          {% else %}{% set made.can = false %}
          {% endif %}
        {% endif %}
        {% if is_command and switch and not is_state(switch, wants) %}
          {% set made.calls = made.calls + [[switch, 'turn_' ~ wants, {}]] %}
        {% endif %}
        {% if is_command and mode and not is_state(mode, modes[told.mode]) %}
          {% set turn = [[mode, 'select_option', {'option': modes[told.mode]}]] %}
          {# A forced device turns first, or it would take the new power in the old direction. #}
          {% set is_forced = states(mode) in [modes.get('charge'), modes.get('discharge')] %}
          {% set made.calls = turn + made.calls if is_forced else made.calls + turn %}
        {% endif %}
        {{ made.calls if made.can else none }}
  - choose:
      - conditions: "{{ lease == '' }}"
        sequence: []
      - conditions: >-
          {{ is_overridden or (trigger.id == 'command' and told.get('mode') == 'own') or (is_command and calls is none) }}
        sequence:
          - {service: timer.finish, target: {entity_id: "{{ lease }}"}}
      - conditions: "{{ trigger.id == 'lease' and seconds > 0 and is_state(lease, 'active') }}"
        sequence:
          - {service: timer.start, target: {entity_id: "{{ lease }}"}, data: {duration: "{{ seconds }}"}}
      - conditions: "{{ is_command }}"
        sequence:
          - {service: timer.start, target: {entity_id: "{{ lease }}"}, data: {duration: "{{ seconds }}"}}
          - repeat:
              for_each: "{{ calls }}"
              sequence:
                - service: "{{ repeat.item[0].split('.')[0] }}.{{ repeat.item[1] }}"
                  target: {entity_id: "{{ repeat.item[0] }}"}
                  data: "{{ repeat.item[2] }}"
                - if: "{{ not is_state(lease, 'active') }}"
                  then:
                    - {service: timer.start, target: {entity_id: "{{ lease }}"}, data: {duration: 1}}
                    - stop: The write outlasted its lease, and may have undone the way back. That now runs again.

  - condition: "{{ trigger.id == 'report' }}"
  - service: mqtt.publish
    data:
      topic: "{{ topic }}/state"
      payload: >-
        {% set state = namespace(fields=[]) %}
        {% macro add(name, value) %}{% set state.fields = state.fields + [(name, value)] %}{% endmacro %}
        {% set size = kw_in.get(state_attr(power, 'unit_of_measurement')) %}
        {{- add('power_kw', (power_sign * size * states(power) | float) | round(4) if size and is_number(states(power)) else none) }}
        {%- if soc %}{{ add('soc', states(soc) | float / 100 if is_number(states(soc)) else none) }}{% endif %}
        {%- if temperature %}
          {%- set degrees = states(temperature) | float(none) %}
          {%- set is_fahrenheit = degrees is not none and is_state_attr(temperature, 'unit_of_measurement', '°F') %}
          {{- add('temperature_c', (degrees - 32) / 1.8 if is_fahrenheit else degrees) }}
        {%- endif %}
        {%- for name, entity in [('plugged', plugged), ('override', override), ('charge_now', charge_now)] if entity %}
          {{- add(name, states(entity)) }}
        {%- endfor %}
        {%- if lease and not is_state(lease, 'active') %}
          {{- add('mode', 'other' if mode and 'own' in modes and not is_state(mode, modes.own) else 'own') }}
        {%- elif lease %}
          {%- set named = modes.items() | selectattr(1, 'eq', states(mode)) | map('first') | list if mode else [] %}
          {%- if mode and named | count < 2 %}{{ add('mode', named | first | default('other')) }}{% endif %}
          {%- if switch %}{{ add('on', states(switch)) }}{% endif %}
          {%- if unit and is_number(states(number)) and not (switch and is_state(switch, 'off')) %}
            {%- set held = unit * states(number) | float %}
            {%- set sign = (-1 if 'discharge' in named else 1) if takes_magnitude else setpoint_sign %}
            {%- if not setpoint %}{{ add('amperes', held) }}
            {%- elif not (takes_magnitude and named == ['hold']) %}{{ add('setpoint_kw', sign * held) }}
            {%- endif %}
          {%- endif %}
        {%- endif %}
        {{- dict(state.fields) | to_json }}
