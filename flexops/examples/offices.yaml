# Three office buildings with seven cars that feed back, after Kelemen et al., "Provision of the Energy
# Community Flexibility Services while Ensuring Optimal Social Welfare". This is their case S6.
# Prices, PV ratings, chargers, bands and hours are the paper's. All else is made up, and series.csv is generated.

name: offices
timezone: Europe/Zagreb
step_minutes: 60
latitude: 45.55
longitude: 18.69

sources:
  # These forecasts always come true, which flatters a backtest. Measured series need known: after.
  - {type: file, path: series.csv, known: ahead}

tariff:
  buy:
    bands:
      - {start: 08:00, end: 22:00, value: 0.203}  # in winter, Croatia's band is an hour earlier
    otherwise: 0.124
  sell: 0.035

pool:
  price: 0.110
  fee: 0.015

co2:
  grid_kg_per_kwh: 0.205  # or a series

# One grid exchange must suit all of these. Remove the section to plan for the forecast alone.
scenarios:
  - {id: pv-90, pv: 0.90}
  - {id: pv-95, pv: 0.95}
  - {id: forecast}
  - {id: pv-105, pv: 1.05}

# Contracts on the community's net power. For an export request, give min_export_kw.
services:
  - {id: morning-peak, start: 08:00, end: 10:00, max_import_kw: 0}
  - {id: evening-peak, start: 17:00, end: 19:00, max_import_kw: 0}

members:
  - id: p1
    contracted_kw: 120
    load_kw: p1_load
    assets:
      - {id: roof, type: pv, power_kw: {series: sun, scale: 90}, peak_kw: 90}
      - &rooms
        id: rooms
        type: hvac
        count: 10
        resistance_k_per_kw: 12
        capacity_kwh_per_k: 1.5
        heating_kw: 1.2
        cooling_kw: 1.2
        outdoor_c: outdoor_c
        gains_kw:
          bands:
            - {start: 08:00, end: 18:00, days: weekdays, value: 0.5}
          otherwise: 0.1
        comfort_min_c: 18
        comfort_max_c: 24
        start_c: 21
      - &tanks  # three of 80 litres, as one
        id: tanks
        type: water_heater
        volume_l: 240
        power_kw: 6
        loss_w_per_k: 3
        start_c: 65
        comfort_c: 60
        max_c: 80
        draw_kw:
          bands:
            - {start: 08:00, end: 18:00, days: weekdays, value: 1}
          otherwise: 0
      - &car  # at its charger all day; give it trips or stays if it is not
        id: car-1
        type: ev
        capacity_kwh: 60
        charge_kw: 11
        discharge_kw: 11
        soc_min: 0.2
        soc_max: 0.8
        taper: {from_soc: 0.7}
        wear_eur_per_kwh: 0.02
        cycle_ageing: [{depth: 0.6, eur_per_kwh: 0.03}]
        calendar_ageing: [{soc: 0.6, eur_per_kwh_h: 0.0005}]
      - {<<: *car, id: car-2}
      - {<<: *car, id: car-3}

  - id: p2
    contracted_kw: 80
    load_kw: p2_load
    assets:
      - {id: roof, type: pv, power_kw: {series: sun, scale: 45}, peak_kw: 45}
      - *rooms
      - *tanks
      - *car
      - {<<: *car, id: car-2}

  - id: p3
    contracted_kw: 80
    load_kw: p3_load
    assets:
      - *rooms
      - *tanks
      - *car
      - {<<: *car, id: car-2}

sandbox: {curve_price: 0.15}  # what a simulated buyer pays for curves: an assumption
flexibility:
  max_price: 0.30
  windows:
    - {id: late, start: 20:00, end: 22:00, direction: up}
