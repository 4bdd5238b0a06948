blueprint:
  name: flexops lease
  description: >-
    Puts a device back under its own control when flexops lets it go, or has gone silent, and keeps trying
    until it is back. Make one automation from this for each device that flexops may write to.
  domain: automation
  input:
    lease:
      name: Lease
      description: The device's timer. Leave its restore option off.
      selector: {entity: {domain: timer}}
    written:
      name: Written entity
      description: One that flexops writes to. If it is unavailable as the lease ends, it is put back on its return.
      selector: {entity: {}}
    own_control:
      name: Back to its own control
      description: Such as selecting self-consumption, setting a charger's full current, or turning a relay on.
      selector: {action: {}}
    own_state:
      name: Its own state
      description: What the written entity then shows. Without it, an action that raises no error counts as done.
      default: ""
      selector: {text: {}}
    steered:
      name: Steered
      description: >-
        A toggle helper with no initial value, which remembers that the device has yet to be put back.
        Without it, the device is put back at each start of Home Assistant, unless it is overridden.
      default: ""
      selector: {entity: {domain: input_boolean}}
    override:
      name: Override
      description: On to keep flexops away. It ends the lease at once.
      default: ""
      selector: {entity: {}}

mode: restart
trigger_variables:
  override: !input override
trigger:
  - {platform: state, entity_id: !input lease, not_from: active, to: active, id: leased}
  - {platform: state, entity_id: !input lease, from: active, not_to: active, id: ended}
  - {platform: template, value_template: "{{ override != '' and is_state(override, 'on') }}", id: overridden}
  # A restart forgets the timer, and the device does not.
  - {platform: homeassistant, event: start, id: start}
  # Some errors end a run in spite of continue_on_error.
  - {platform: time_pattern, seconds: /10, id: again}

variables:
  lease: !input lease
  written: !input written
  given_state: !input own_state
  # YAML reads a bare on or off as true or false.
  own_state: "{{ iif(given_state, 'on', 'off') if given_state is boolean else given_state }}"
  steered: !input steered

condition: >-
  {% if is_state(lease, 'active') %}{{ trigger.id in ['leased', 'overridden'] }}
  {% elif trigger.id == 'ended' %}{{ true }}
  {% elif steered %}{{ is_state(steered, 'on') and not this.attributes.current }}
  {% else %}{{ trigger.id == 'start' and not (override and is_state(override, 'on')) }}
  {% endif %}

action:
  - if: "{{ is_state(lease, 'active') }}"
    then:
      - if: "{{ steered != '' and not is_state(steered, 'on') }}"
        then:
          - {service: input_boolean.turn_on, target: {entity_id: "{{ steered }}"}}
          # Otherwise it is saved only every 15 minutes, and a power cut would lose it.
          - {service: homeassistant.save_persistent_states}
      - if: "{{ override != '' and is_state(override, 'on') }}"
        then:
          - {service: timer.finish, target: {entity_id: "{{ lease }}"}}
      - stop: It is leased.

  - variables: {left_at: "{{ [states(written)] }}"}
  - repeat:
      # Its owner may have overridden it and set it by hand in the meantime.
      while: >-
        {{ not (override and is_state(override, 'on') and has_value(written)
                and left_at[0] not in ['unavailable', 'unknown', states(written)]) }}
      sequence:
        - wait_template: "{{ states[written] is not none and not is_state(written, 'unavailable') }}"
        - continue_on_error: true
          sequence:
            - sequence: !input own_control
            - wait_template: >-
                {% set shown, own = states(written) | lower, own_state | lower %}
                {{ shown != 'unavailable' and (own == '' or shown | float(shown) == own | float(own)) }}
              timeout: 2
            - if: "{{ wait.completed }}"
              then:
                - &remember_its_return
                  if: "{{ steered != '' }}"
                  then:
                    - {service: input_boolean.turn_off, target: {entity_id: "{{ steered }}"}}
                    - {service: homeassistant.save_persistent_states}
                - stop: It is back.
        - delay: "{{ [repeat.index, 30] | min }}"
  - *remember_its_return
