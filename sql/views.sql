-- DuckDB views over the Parquet tables. `flexops sql` runs this once each table is a view of its own name,
-- with `site`, `day`, `timezone`, a local twin of each timestamp, and `window` also as `window_id`, since it is a reserved word.
-- docs/reference/tables.md is made from the comments.

-- Rounding twice sheds floating-point error, and adding zero leaves no -0.0.
CREATE MACRO cents(eur) AS round(round(eur, 7), 2) + 0.0;
CREATE MACRO watt_hours(kwh) AS round(kwh, 3) + 0.0;
-- Sums, differences and shares bring noise of their own, such as 1e-14.
CREATE MACRO tidy(number) AS round(number, 9) + 0.0;

CREATE VIEW member_costs AS
SELECT site, day, member, cents(sum(cost_eur)) AS cost_eur, tidy(max(net_kw)) AS peak_kw
FROM meters
GROUP BY ALL;
COMMENT ON VIEW member_costs IS 'Each member''s day in the baseline.';
COMMENT ON COLUMN member_costs.cost_eur IS 'The planned cost without flexibility.';
COMMENT ON COLUMN member_costs.peak_kw IS 'The highest planned net consumption.';

CREATE VIEW daily_baseline AS
SELECT site, day, count(DISTINCT member) AS members, cents(sum(cost_eur)) AS cost_eur
FROM meters
GROUP BY ALL;
COMMENT ON VIEW daily_baseline IS 'Each planned day in one row.';
COMMENT ON COLUMN daily_baseline.members IS 'How many members were planned.';
COMMENT ON COLUMN daily_baseline.cost_eur IS 'The planned cost without flexibility.';

CREATE VIEW daily_results AS
SELECT
    site, day, cents(net_cost_eur) AS net_cost_eur, cents(income_eur) AS income_eur, cents(capacity_eur) AS capacity_eur,
    cents(reserve_eur) AS reserve_eur, cents(curves_eur) AS curves_eur, cents(penalty_eur) AS penalty_eur,
    billed_eur, cents(gain_eur) AS gain_eur, tidy(called_kwh) AS called_kwh, tidy(delivered_kwh) AS delivered_kwh,
    tidy(delivered_kwh / nullif(called_kwh, 0)) AS delivered_share,
    tidy(awarded_kwh) AS awarded_kwh, tidy(withheld_kwh) AS withheld_kwh, tidy(grid_co2_kg) AS grid_co2_kg, provisional,
    cents(imbalance_eur) AS imbalance_eur, tidy(stray_kwh) AS stray_kwh, tidy(excess_kwh) AS excess_kwh,
    activated_quarters, on_target_quarters,
    on_target_quarters / nullif(activated_quarters, 0) AS on_target_share,
    cents(stored_eur) AS stored_eur, basis
FROM results;
COMMENT ON VIEW daily_results IS 'Each settled day in one row.';
COMMENT ON COLUMN daily_results.delivered_share IS 'From 0 to 1; empty if nothing was activated.';
COMMENT ON COLUMN daily_results.on_target_share IS 'From 0 to 1; empty if nothing was activated.';

CREATE VIEW bidding_curves AS
SELECT
    site, day, "window", direction, shape, step, price_eur_per_kwh, energy_kwh, power_kw,
    tidy(energy_kwh - lag(energy_kwh, 1, 0) OVER (PARTITION BY site, day, window_id ORDER BY step)) AS added_kwh, window_id
FROM curves;
COMMENT ON VIEW bidding_curves IS 'Each step of each window''s curve.';
COMMENT ON COLUMN bidding_curves.added_kwh IS 'What this step adds to the one before.';
COMMENT ON COLUMN bidding_curves.window_id IS '`window`, under a name that needs no quotes.';

CREATE VIEW daily_delivery AS
SELECT
    site, day, product, "window", direction, min(start) AS start, arg_min(start_local, start) AS start_local,
    tidy(sum(called_kwh)) AS called_kwh, tidy(sum(delivered_kwh)) AS delivered_kwh,
    tidy(sum(called_kwh - delivered_kwh)) AS shortfall_kwh,
    tidy(sum(delivered_kwh) / nullif(sum(called_kwh), 0)) AS delivered_share,
    cents(sum(income_eur)) AS income_eur, cents(sum(penalty_eur)) AS penalty_eur, basis, window_id
FROM delivery
LEFT JOIN (SELECT site, day, basis FROM results) USING (site, day)
GROUP BY ALL;
COMMENT ON VIEW daily_delivery IS 'What was activated and delivered each day, by product, window and direction.';
COMMENT ON COLUMN daily_delivery.start IS 'The start of the first activation.';
COMMENT ON COLUMN daily_delivery.shortfall_kwh IS 'Activated and not delivered.';
COMMENT ON COLUMN daily_delivery.delivered_share IS 'From 0 to 1; empty if nothing was activated.';

CREATE VIEW daily_bills AS
SELECT
    site, day, member, basis, provisional, measured_share,
    watt_hours(bought_kwh) AS bought_kwh, watt_hours(sold_kwh) AS sold_kwh,
    watt_hours(pool_in_kwh) AS pool_in_kwh, watt_hours(pool_out_kwh) AS pool_out_kwh,
    cents(retail_eur) AS retail_eur, cents(pool_eur) AS pool_eur, cents(fee_eur) AS fee_eur,
    cents(flexibility_eur) AS flexibility_eur, bill_eur, cents(reference_bill_eur) AS reference_bill_eur,
    cents(gain_eur) AS gain_eur, cents(coalesce(fixed_eur, 0)) AS fixed_eur, cents(coalesce(peak_eur, 0)) AS peak_eur,
    cents(pool_gain_eur) AS pool_gain_eur, cents(alone_bill_eur) AS alone_bill_eur, cents(pool_credit_eur) AS pool_credit_eur,
    cents(aggregator_eur) AS aggregator_eur, cents(shared_eur) AS shared_eur
FROM bills;
COMMENT ON VIEW daily_bills IS 'Each member''s bill for each settled day.';
COMMENT ON COLUMN daily_bills.reference_bill_eur IS 'What it would have paid without flexibility.';

CREATE VIEW monthly_bills AS
SELECT
    site, date_trunc('month', day)::DATE AS month, member, count(*) AS days,
    cents(sum(retail_eur)) AS retail_eur, cents(sum(pool_eur)) AS pool_eur, cents(sum(fee_eur)) AS fee_eur,
    cents(sum(flexibility_eur)) AS flexibility_eur, cents(sum(bill_eur)) AS bill_eur,
    cents(sum(gain_eur)) AS gain_eur, bool_or(provisional) AS provisional, basis,
    cents(sum(reference_bill_eur)) AS reference_bill_eur, avg(measured_share) AS measured_share,
    watt_hours(sum(bought_kwh)) AS bought_kwh, watt_hours(sum(sold_kwh)) AS sold_kwh,
    watt_hours(sum(pool_in_kwh)) AS pool_in_kwh, watt_hours(sum(pool_out_kwh)) AS pool_out_kwh,
    cents(sum(bought_eur)) AS bought_eur, cents(sum(sold_eur)) AS sold_eur,
    cents(sum(pool_in_eur)) AS pool_in_eur, cents(sum(pool_out_eur)) AS pool_out_eur,
    cents(coalesce(sum(fixed_eur), 0)) AS fixed_eur, cents(coalesce(sum(peak_eur), 0)) AS peak_eur,
    cents(sum(pool_gain_eur)) AS pool_gain_eur, cents(sum(alone_bill_eur)) AS alone_bill_eur,
    cents(sum(pool_credit_eur)) AS pool_credit_eur, cents(sum(aggregator_eur)) AS aggregator_eur, cents(sum(shared_eur)) AS shared_eur
FROM bills
GROUP BY ALL;
COMMENT ON VIEW monthly_bills IS 'Each member''s bill for each month and basis, over the days that are settled.';
COMMENT ON COLUMN monthly_bills.month IS 'Its first day.';
COMMENT ON COLUMN monthly_bills.days IS 'How many days are in the bill.';

CREATE VIEW data_quality AS
SELECT
    site, day, outcome, suite, "check", member, asset, field, series, start, start_local, periods, message
FROM validation
WHERE outcome <> 'passed';
COMMENT ON VIEW data_quality IS 'Each warning, error and stand-in in the inputs. `flags` has the rest of the day.';

CREATE VIEW gate_margins AS
SELECT
    site, day, product, hour, hour_local, destination, status, revision, gate, gate_local,
    received_at, received_at_local, seconds_before_gate / 60 AS minutes_before_gate,
    coalesce(seconds_before_gate >= 0, false) AS on_time, reason
FROM receipts
QUALIFY row_number() OVER (
    PARTITION BY site, day, product, hour, destination ORDER BY receipt_id IS NULL, revision DESC
) = 1;
COMMENT ON VIEW gate_margins IS 'Each book: the last revision with a receipt or, failing that, the last attempt.';
COMMENT ON COLUMN gate_margins.minutes_before_gate IS 'Empty without a receipt.';
COMMENT ON COLUMN gate_margins.on_time IS 'Whether it was received by the gate.';

CREATE VIEW backtest_totals AS
SELECT
    site, strategy, count(*) AS days, cents(sum(net_cost_eur)) AS net_cost_eur, cents(sum(income_eur)) AS income_eur,
    CASE WHEN count(gain_eur) = count(*) THEN cents(sum(gain_eur)) END AS saving_eur,
    tidy(sum(called_kwh)) AS called_kwh, tidy(sum(delivered_kwh)) AS delivered_kwh,
    tidy(sum(awarded_kwh)) AS awarded_kwh, tidy(sum(withheld_kwh)) AS withheld_kwh,
    cents(sum(imbalance_eur)) AS imbalance_eur, tidy(sum(stray_kwh)) AS stray_kwh, tidy(sum(excess_kwh)) AS excess_kwh,
    sum(activated_quarters)::BIGINT AS activated_quarters, sum(on_target_quarters)::BIGINT AS on_target_quarters,
    saving_eur AS gain_eur, cents(sum(scheduling_eur)) AS scheduling_eur, 'replay' AS basis
FROM backtest
GROUP BY ALL;
COMMENT ON VIEW backtest_totals IS 'Each strategy over all the days that it replayed.';
COMMENT ON COLUMN backtest_totals.days IS 'How many days it replayed.';
COMMENT ON COLUMN backtest_totals.saving_eur IS 'The former name of `gain_eur`.';
