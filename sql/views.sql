-- DuckDB views over the Parquet tables. Run this with the output folder as the working folder, or
-- after SET file_search_path = 'DIR'. A view can be created only once its table has been written.

-- The types are fixed so that a site called 007 stays text.
CREATE OR REPLACE MACRO stored(name) AS TABLE
FROM read_parquet(
    name || '/site=*/day=*/*.parquet',
    hive_partitioning = true,
    hive_types = {'site': VARCHAR, 'day': DATE},
    union_by_name = true
);

CREATE OR REPLACE VIEW data_quality AS
SELECT site, day, outcome, suite, "check", member, asset, field, series, start, periods, message
FROM stored('validation')
WHERE outcome <> 'passed';

CREATE OR REPLACE VIEW member_costs AS
SELECT site, day, member, sum(cost_eur) AS cost_eur, max(net_kw) AS peak_kw
FROM stored('meters')
GROUP BY ALL;

CREATE OR REPLACE VIEW daily_baseline AS
SELECT site, day, count(*) AS members, sum(cost_eur) AS cost_eur
FROM member_costs
GROUP BY ALL;

CREATE OR REPLACE VIEW bidding_curves AS
SELECT
    site, day, "window", direction, shape, step, price_eur_per_kwh, energy_kwh, power_kw,
    energy_kwh - lag(energy_kwh, 1, 0) OVER (PARTITION BY site, day, "window" ORDER BY step) AS added_kwh
FROM stored('curves');
