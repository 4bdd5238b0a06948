# A factory with a heat pump, a large heat store, PV and a battery, on an hourly tariff.
# The assets follow Bull et al. The series are generated, not measured: replace them with your own.
# Power is in kW, energy in kWh and prices in EUR/kWh. Times are on the site's clock.

name: plant-heat-pump-pv
timezone: Europe/Berlin
step_minutes: 60
latitude: 48.4
longitude: 10.0

sources:
  # These forecasts always come true, which flatters a backtest. Measured series need known: after.
  - {type: file, path: series.csv, known: ahead}  # forecasts of demand, weather and prices

tariff:
  buy: {series: spot, add: 0.10}
  sell: spot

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
      - {id: roof, type: pv, power_kw: pv, peak_kw: 400}
      - id: battery
        type: battery
        capacity_kwh: 1000
        power_kw: 700
        charge_efficiency: 0.98
        discharge_efficiency: 0.98
        loss_per_hour: 0.001
        wear_eur_per_kwh: 0.05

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
