# Four homes that trade with each other and sell their flexibility together.
# The homes are made up, and series.csv is generated, not measured: replace both with your own.
# Power is in kW, energy in kWh and prices in EUR/kWh. Times are on the site's clock.

name: four-homes
timezone: Europe/Lisbon
step_minutes: 60  # or 30, or 15
latitude: 41.15  # with longitude, used to check that PV is zero at night
longitude: -8.61

# Wherever a quantity varies, give a number, the name of a column in a source, or bands.
sources:
  - type: file
    path: series.csv

tariff:
  buy:
    bands:
      - {start: 22:00, end: 08:00, value: 0.11}
      - {start: 18:00, end: 21:00, days: weekdays, value: 0.26}
    otherwise: 0.18
  sell: 0.05

# Members buy from each other at this price, and the buyer pays the fee. Remove it for no trade.
pool:
  price: 0.08
  fee: 0.01

members:
  - id: flat
    contracted_kw: 4.6
    load_kw: flat_load
    assets:
      - id: tank
        type: water_heater
        volume_l: 150
        power_kw: 2
        comfort_c: 45
        draws:
          - {at: 07:00, litres: 60}
          - {at: 21:00, litres: 50}

  - id: cottage
    contracted_kw: 6.9
    load_kw: cottage_load
    assets:
      - {id: roof, type: pv, power_kw: cottage_pv, peak_kw: 3}

  - id: townhouse
    contracted_kw: 10.35
    load_kw: townhouse_load
    assets:
      - id: battery
        type: battery
        capacity_kwh: 7
        power_kw: 3
        soc_min: 0.1  # states of charge are shares, from 0 to 1
        wear_eur_per_kwh: 0.02
      - id: car
        type: ev
        capacity_kwh: 55
        charge_kw: 7.4
        discharge_kw: 3.7  # 0 if it cannot feed back
        soc_min: 0.2
        wear_eur_per_kwh: 0.04
        trips:
          - {leave: 08:00, back: 18:00, kwh: 9, days: weekdays, soc: 0.7}
          - {leave: 15:00, back: 17:00, kwh: 5, days: [saturday]}

  - id: farm
    contracted_kw: 13.8
    load_kw: farm_load
    tariff: {buy: 0.16}  # its own retailer; it sells at the site's price
    assets:
      - {id: barn, type: pv, power_kw: farm_pv, peak_kw: 7}
      - {id: battery, type: battery, capacity_kwh: 12, power_kw: 5, soc_min: 0.1, wear_eur_per_kwh: 0.02}

# One bidding curve is offered for each window. Down is more consumption; up is less.
flexibility:
  max_price: 0.30
  tolerance_kw: 3  # how far the community may leave its baseline outside the window
  windows:
    - {id: noon, start: 11:00, end: 14:00, direction: down}
    - {id: evening, start: 19:00, end: 22:00, direction: up}

# On the day before delivery.
schedule:
  plan_at: 09:00
  gate: 11:00
  alert_minutes: 30  # an alert is raised if the run has not succeeded this long before the gate

# Offers go to the sandbox until you name a market.
# market:
#   url: https://bsp.example/api
#   token_env: FLEXOPS_BSP_TOKEN
