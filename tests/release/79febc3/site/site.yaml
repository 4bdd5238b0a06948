# A made-up site. Its CSV files are generated, not measured.
name: quay-side
timezone: Europe/Brussels
step_minutes: 60
sources:
  - {type: file, path: forecasts.csv}
  - {type: file, path: metered.csv, known: after}
tariff:
  buy: {series: spot, add: 0.09}
  sell: spot
  monthly_fee: 6
  peak: {price_per_kw: 3}
pool: {price: 0.12, fee: 0.015}
co2: {grid_kg_per_kwh: 0.15}
members:
  - id: chandlery
    contracted_kw: 17
    load_kw: shop_load
    assets:
      - {id: panels, type: pv, power_kw: sun}
      - {id: rack, type: battery, capacity_kwh: 16, power_kw: 6, soc_min: 0.15, wear_eur_per_kwh: 0.03}
  - id: pilot
    contracted_kw: 9
    load_kw: house_load
    tariff: {buy: {bands: [{start: "23:00", end: "06:00", value: 0.14}], otherwise: 0.23}}
    assets:
      # It cannot be full in time, so that the day has a shortfall.
      - id: van
        type: ev
        capacity_kwh: 60
        charge_kw: 2.3
        soc_start: 0.3
        trips: [{leave: "05:00", back: "13:00", kwh: 12, soc: 1}]
      - {id: cylinder, type: water_heater, volume_l: 120, draws: [{at: "20:00", litres: 45}]}
services:
  - {id: supper, start: "19:00", end: "20:00", max_import_kw: 1.5}
flexibility:
  max_price: 0.4
  tolerance_kw: 0.5
  windows:
    - {id: teatime, start: "16:00", end: "18:00", direction: up}
reserve:
  capacity_price: 0.02
  reference_price: spot
  up_price: up_price
  down_price: down_price
  direction: direction
  shortfall_price: 0.35
  min_kw: 0.5
  period_minutes: 15
  baseline: gate
schedule: {plan_at: "08:30", gate: "10:30", alert_minutes: 20}
connection: {import_kw: 24}
