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
      description: -1 if a positive one makes it discharge.
      default: 1
      selector: {number: {min: -1, max: 1, step: 2, mode: box}}
    current: {name: Charging current, default: "", selector: {entity: {domain: [number, input_number]}}}
    switch: {name: Relay or pause switch, default: "", selector: {entity: {domain: [switch, input_boolean]}}}
    mode: {name: Mode, default: "", selector: {entity: {domain: [select, input_select]}}}
    modes:
      name: The mode's options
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
  kw_in: {W: 0.001, kW: 1}
  told: "{{ trigger.payload_json if trigger.payload_json is defined and trigger.payload_json is mapping else {} }}"
  # A message that comes late holds for less, and one that has expired does nothing.
  seconds: >-
    {{ [told.get('seconds') | int(0), as_timestamp(told.get('valid_until'), 0) - as_timestamp(now()), 900] | min | int }}
  is_overridden: "{{ override != '' and not is_state(override, 'off') }}"
  takes_magnitude: "{{ setpoint != '' and state_attr(setpoint, 'min') | float(-1) >= 0 }}"

action:
  - choose:
      - conditions: "{{ lease == '' }}"
        sequence: []
      - conditions: "{{ is_overridden or (trigger.id == 'command' and told.get('mode') == 'own') }}"
        sequence:
          - {service: timer.finish, target: {entity_id: "{{ lease }}"}}
      - conditions: "{{ trigger.id == 'lease' and seconds > 0 and is_state(lease, 'active') }}"
        sequence:
          - {service: timer.start, target: {entity_id: "{{ lease }}"}, data: {duration: "{{ seconds }}"}}
      - conditions: "{{ trigger.id == 'command' and seconds > 0 and told.get('mode') in modes }}"
        sequence:
          - {service: timer.start, target: {entity_id: "{{ lease }}"}, data: {duration: "{{ seconds }}"}}
          - variables:
              number: "{{ setpoint or current }}"
              value: >-
                {% if number and has_value(number) %}
                  {% set kw = told.power_kw | abs if takes_magnitude else setpoint_sign * told.power_kw %}
                  {% set asked = kw / kw_in[state_attr(number, 'unit_of_measurement')] if setpoint else told.get('amperes', 0) %}
                  {{ [[asked | round(3), state_attr(number, 'min')] | max, state_attr(number, 'max')] | min }}
                {% endif %}
              wants: "{{ 'on' if told.get('on', told.mode != 'hold') else 'off' }}"
          # Each entity is written only if it holds something else.
          - if: "{{ value is number and value != states(number) | float and not (switch and wants == 'off') }}"
            then:
              - service: "{{ number.split('.')[0] }}.set_value"
                target: {entity_id: "{{ number }}"}
                data: {value: "{{ value }}"}
          - if: "{{ switch != '' and not is_state(switch, wants) }}"
            then:
              - {service: "{{ switch.split('.')[0] }}.turn_{{ wants }}", target: {entity_id: "{{ switch }}"}}
          - if: "{{ mode != '' and not is_state(mode, modes[told.mode]) }}"
            then:
              - service: "{{ mode.split('.')[0] }}.select_option"
                target: {entity_id: "{{ mode }}"}
                data: {option: "{{ modes[told.mode] }}"}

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
        {%- if lease and not is_state(lease, 'active') %}{{ add('mode', 'own') }}
        {%- elif lease %}
          {%- set named = modes.items() | selectattr(1, 'eq', states(mode)) | map('first') | list if mode else [] %}
          {%- if mode and named | count < 2 %}{{ add('mode', named | first | default('other')) }}{% endif %}
          {%- if switch %}{{ add('on', states(switch)) }}{% endif %}
          {%- if current and not (switch and is_state(switch, 'off')) %}{{ add('amperes', states(current)) }}{% endif %}
          {%- if setpoint and has_value(setpoint) and not takes_magnitude and not (switch and is_state(switch, 'off')) %}
            {{- add('setpoint_kw', setpoint_sign * states(setpoint) | float * kw_in[state_attr(setpoint, 'unit_of_measurement')]) }}
          {%- endif %}
        {%- endif %}
        {{- dict(state.fields) | to_json }}
