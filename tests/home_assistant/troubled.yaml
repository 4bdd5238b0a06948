# Batteries a and b have a mode and an unsigned power. The rest have only one of the two.
homeassistant: {time_zone: UTC, country: DK}
api:
auth:
troubled:
select: {platform: troubled}
number: {platform: troubled}
timer: {a: {}, b: {}, plain: {}, unsigned: {}, solar: {}}
input_boolean: {a_steered: {}, b_steered: {}, a_override: {}, b_override: {}, plain_override: {}}
input_number:
  power: {min: -9, max: 9, initial: 0, unit_of_measurement: kW}
  soc: {min: 0, max: 100, initial: 50, unit_of_measurement: "%"}
