# A factory heated by a heat pump and a large heat store, on a flat tariff.
# The assets follow Bull et al. The series are generated, not measured: replace them with your own.
# Power is in kW, energy in kWh and prices in EUR/kWh. Times are on the site's clock.

name: plant-heat-pump
timezone: Europe/Berlin
step_minutes: 60
latitude: 48.4
longitude: 10.0

sources:
  # These forecasts always come true, which flatters a backtest. Measured series need known: after.
  - {type: file, path: series.csv, known: ahead}  # forecasts of load, heat demand and outdoor temperature

tariff: {buy: 0.14, sell: 0.04}

members:
  - id: plant
    contracted_kw: 5000
    load_kw: load
    heat_demand_kw: heat
    assets:
      - id: heat_pump
        type: heat_pump
        heat_kw: 4800
        min_load: 0.1  # it is off, or gives at least this share of its rating
        carnot_efficiency: 0.6
        supply_c: 75
        source_c: outdoor
      - id: tank
        type: heat_store
        capacity_kwh: 5800
        power_kw: 2900
        charge_efficiency: 0.998
        discharge_efficiency: 0.998
        loss_per_hour: 0.002

control:
  horizon_hours: 48

sandbox: {curve_price: 0.15}  # what a simulated buyer pays for curves: an assumption
# One bidding curve is offered for each window. Down is more consumption; up is less.
flexibility:
  max_price: 0.30
  windows:
    - {id: noon, start: 11:00, end: 14:00, direction: down}
    - {id: evening, start: 19:00, end: 22:00, direction: up}

# Each week, price requests that start at this time by their notice, power and duration.
lead_time:
  day: wednesday
  at: 19:00
  durations_h: [1, 2]
