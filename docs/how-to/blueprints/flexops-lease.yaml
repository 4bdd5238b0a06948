blueprint:
  name: flexops lease
  description: >-
    Puts a device back under its own control when flexops lets it go, or has gone silent.
    Make one automation from this for each device that flexops may write to.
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

mode: restart
trigger:
  - {platform: state, entity_id: !input lease, from: active, not_to: active}
  - {platform: state, entity_id: !input written, from: unavailable}
  # A restart forgets the timer, and the device does not.
  - {platform: homeassistant, event: start}
condition:
  - condition: not
    conditions: [{condition: state, entity_id: !input lease, state: active}]
action: !input own_control
