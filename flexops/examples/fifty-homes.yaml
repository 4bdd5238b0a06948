# The community of Firoozi, Khajeh and Laaksonen, "Optimized Operation of Local Energy Community
# Providing Frequency Restoration Reserve" (2020): fifty households, shared PV and battery, and ten cars.
# The PV's size, the battery and the cars' sizes and stays are the paper's. The rest is made up, and the
# CSV files are generated, not measured. To keep the model small, the households are summed into two members.
# Power is in kW, energy in kWh and prices in EUR/kWh. Times are on the site's clock.

name: fifty-homes
timezone: Europe/Helsinki
step_minutes: 15
latitude: 63.1
longitude: 21.6

sources:
  - {type: file, path: series.csv, known: after}  # load and PV, as meters would give them
  - {type: file, path: day_ahead.csv, known: '14:00'}
  - {type: file, path: balancing.csv, known: after}

tariff:
  buy: {series: spot, add: 0.06}
  sell: spot

pool:
  price: 0.07
  fee: 0.01

members:
  - id: shared
    contracted_kw: 150
    assets:
      - {id: pv, type: pv, power_kw: pv, peak_kw: 100}
      - id: battery
        type: battery
        capacity_kwh: 200
        power_kw: 50
        charge_efficiency: 0.8
        discharge_efficiency: 0.8
        soc_min: 0.2
        soc_max: 0.8
        life: {price_eur_per_kwh: 100, depth_of_discharge: 0.6, cycles: 12000}

  - id: forty-homes
    contracted_kw: 250
    load_kw: others_load

  # The paper gives no charger rating: 3.5 kW is its 80.5 kW of daily down offer over 23 plugged hours.
  # Nor does it give trips. Without them the cars would be full within days.
  - id: ten-homes-with-cars
    contracted_kw: 100
    load_kw: drivers_load
    assets:
      - {id: car-01, type: ev, capacity_kwh: 40, charge_kw: 3.5, on_off: true,
         stays: [{arrive: 08:00, leave: 10:00, min_charge_minutes: 30}],
         trips: [{leave: 07:00, back: 08:00, kwh: 3.3}]}
      - {id: car-02, type: ev, capacity_kwh: 12, charge_kw: 3.5, on_off: true,
         stays: [{arrive: 08:00, leave: 11:00, min_charge_minutes: 30}],
         trips: [{leave: 07:00, back: 08:00, kwh: 3.3}]}
      - {id: car-03, type: ev, capacity_kwh: 11.6, charge_kw: 3.5, on_off: true,
         stays: [{arrive: 10:00, leave: 13:00, min_charge_minutes: 30}],
         trips: [{leave: 09:00, back: 10:00, kwh: 3.3}]}
      - {id: car-04, type: ev, capacity_kwh: 11.6, charge_kw: 3.5, on_off: true,
         stays: [{arrive: 08:00, leave: 10:00, min_charge_minutes: 30}],
         trips: [{leave: 07:00, back: 08:00, kwh: 3.3}]}
      - {id: car-05, type: ev, capacity_kwh: 40, charge_kw: 3.5, on_off: true,
         stays: [{arrive: 12:00, leave: 15:00, min_charge_minutes: 30}],
         trips: [{leave: 11:00, back: 12:00, kwh: 3.3}]}
      - {id: car-06, type: ev, capacity_kwh: 12, charge_kw: 3.5, on_off: true,
         stays: [{arrive: 15:00, leave: 17:00, min_charge_minutes: 30}],
         trips: [{leave: 14:00, back: 15:00, kwh: 3.3}]}
      - {id: car-07, type: ev, capacity_kwh: 12, charge_kw: 3.5, on_off: true,
         stays: [{arrive: 16:00, leave: 18:00, min_charge_minutes: 30}],
         trips: [{leave: 15:00, back: 16:00, kwh: 3.3}]}
      - {id: car-08, type: ev, capacity_kwh: 40, charge_kw: 3.5, on_off: true,
         stays: [{arrive: 17:00, leave: 19:00, min_charge_minutes: 30}],
         trips: [{leave: 16:00, back: 17:00, kwh: 3.3}]}
      - {id: car-09, type: ev, capacity_kwh: 11.6, charge_kw: 3.5, on_off: true,
         stays: [{arrive: 17:00, leave: 19:00, min_charge_minutes: 30}],
         trips: [{leave: 16:00, back: 17:00, kwh: 3.3}]}
      - {id: car-10, type: ev, capacity_kwh: 12, charge_kw: 3.5, on_off: true,
         stays: [{arrive: 17:00, leave: 19:00, min_charge_minutes: 30}],
         trips: [{leave: 16:00, back: 17:00, kwh: 3.3}]}

reserve:
  capacity_price: 0.003  # for each kW held for an hour
  reference_price: spot
  up_price: up_price
  down_price: down_price
  direction: direction
  shortfall_price: 0.15  # for each kWh activated and not delivered
  method: firm  # or expected, the paper's own offer
  expected: {soc_min: 0.2, soc_max: 0.8}  # the range that it offers
