# A made-up site, whose income is worked out by hand in test_format_1.py.
name: noon-battery
timezone: UTC
step_minutes: 60
tariff: {buy: 0.2, sell: 0.05}
members:
  - id: home
    contracted_kw: 20
    load_kw: 6
    assets:
      - id: battery
        type: battery
        capacity_kwh: 100
        power_kw: 5
        charge_efficiency: 1
        discharge_efficiency: 1
        wear_eur_per_kwh: 0.01
flexibility:
  windows: [{id: evening, start: "18:00", end: "19:00", direction: up}]
reserve:
  capacity_price: {bands: [{start: "12:00", end: "13:00", value: 0.05}], otherwise: 0}
  direction: {bands: [{start: "12:00", end: "13:00", value: 1}], otherwise: 0}
  reference_price: 0.05
  up_price: 0.5
  down_price: 0.05
  shortfall_price: 0.5
