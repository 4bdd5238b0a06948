# A made-up Danish village. Its files are generated, not measured, and hold 18 May to 2 July 2026.
name: village
timezone: Europe/Copenhagen
step_minutes: 60
currency: {code: DKK, per_eur: 7.46}
sources:
  - {path: meters/*.csv, series: {"{file} taken": taken, "{file} fed": fed}, known: after}
  - {path: house-3-without-car.csv, series: house-3 rest, known: after}
tariff: {buy: 2.40, sell: 0.45}
pool: {key: fixed, price: 1.20, fee: 0.50}
billing: {vat: 0.25, issuer: The village's energy community}
members:
  file: members.csv
  defaults:
    contracted_kw: 17
    load_kw: "{id} taken"
    meter: {import: "{id} taken", export: "{id} fed"}
  assets:
    roof: {type: pv, power_kw: "{id} fed", curtailable: false}
    car: {type: ev, capacity_kwh: 50, charge_kw: 3.7, trips: [{leave: 07:30, back: 17:00, kwh: 3.5}]}
