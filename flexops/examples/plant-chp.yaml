# A factory heated by a CHP unit, three boilers and a small heat store.
# The assets follow Bull et al. The series are generated, not measured: replace them with your own.
# Power is in kW, energy in kWh and prices in EUR/kWh. Times are on the site's clock.

name: plant-chp
timezone: Europe/Berlin
step_minutes: 60
latitude: 48.4
longitude: 10.0

sources:
  # These forecasts always come true, which flatters a backtest. Measured series need known: after.
  - {type: file, path: series.csv, known: ahead}  # forecasts of load and heat demand

tariff: {buy: 0.14, sell: 0.04, gas: 0.019}

members:
  - id: plant
    contracted_kw: 5000
    load_kw: load
    heat_demand_kw: heat
    assets:
      # With min_load, a unit is off, or gives at least that share of its rating.
      - {id: chp, type: chp, power_kw: 240, electric_efficiency: 0.359, heat_efficiency: 0.559, min_load: 0.5}
      - {id: boiler1, type: boiler, heat_kw: 1400, efficiency: 0.935, min_load: 0.1}
      - {id: boiler2, type: boiler, heat_kw: 2400, efficiency: 0.935, min_load: 0.1}
      - {id: boiler3, type: boiler, heat_kw: 2400, efficiency: 0.935, min_load: 0.1}
      - id: tank
        type: heat_store
        capacity_kwh: 300
        power_kw: 300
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
