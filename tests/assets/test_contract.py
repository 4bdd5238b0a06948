"""What docs/development/adding-an-asset.md asks of every registered type, tried on the type's own example."""

import json
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np
import pytest
from pyomo.core.expr import identify_variables

import flexops
from flexops.assets import ASSET_TYPES
from flexops.assets.physics import Interval
from flexops.control.simulator import follow
from flexops.core.fields import type_names
from flexops.model.block import Block, compiled
from flexops.model.model import Model
from flexops.model.problem import Surroundings
from flexops.model.program import Program
from flexops.plant.state import read_state
from flexops.solver.optimiser import Effort, Optimiser
from tests.sites import DAY, at, baseline_of, fields, home, hourly, problem, reserve, window, write_site

TYPES = type_names(ASSET_TYPES)
OWNER = ("home", "it")
LOAD_KW = 4
# The equations take a standing loss once a period, and the physics once a minute.
CLOSE = 0.02
# No two hours cost the same, so that no plan is a tie.
PRICE = 0.2 + 0.1 * np.sin(np.arange(24) * 1.7)

pytestmark = pytest.mark.parametrize("kind", TYPES)


def site_with(kind, **top):
    """An asset on the heat network gets a demand, and two rivals to shift it between."""
    asset = {"id": "it", "type": kind, **TYPES[kind].example}
    top |= {"tariff": {"buy": "price", "sell": 0.01, "gas": 0.08}}
    alone = problem(fields(home(asset), **top), price=PRICE)
    if Block(alone).operate("home", alone.members[0].assets[0]).heat_kw is None:
        return fields(home(asset, load_kw=LOAD_KW), **top)
    boiler = {"id": "spare boiler", "type": "boiler", "heat_kw": 6}
    pump = {"id": "spare pump", "type": "heat_pump", "heat_kw": 6, "source_c": 0}
    return fields(home(asset, boiler, pump, load_kw=LOAD_KW, heat_demand_kw=5), **top)


@pytest.mark.parametrize("step_minutes", [60, 15])
def test_the_physics_does_what_the_equations_planned(kind, step_minutes):
    """By the minute and in slices. Each starts from the declared state, so anything else is found out."""
    day = problem(site_with(kind, step_minutes=step_minutes), price=PRICE)
    whole, state, own_eur = baseline_of(day).schedule, day.whole_start, 0
    edges = [0, 1, 3, 4, 7, 8, 13, 19, 21, 22, 24] if step_minutes == 60 else [0, 2.25, 2.75, 6.25, 20.5, 24]
    for first, last in pairwise(edges):
        periods = slice(round(first * 60 / step_minutes), round(last * 60 / step_minutes))
        part = replace(day, inputs=day.inputs.between(at(first), at(last)), start=state)
        followed = follow(part, {owner: plan.setpoint_kw[periods] for owner, plan in whole.assets.items()})
        state, planned = followed.states_after(-1), whole.states_after(periods.stop - 1)
        own_eur += followed.meters["home"].own_cost_eur.sum()
        assert followed.net_kw == pytest.approx(whole.net_kw[periods], abs=CLOSE)
        assert state.get(OWNER, {}) == pytest.approx(planned.get(OWNER, {}), abs=CLOSE)
    assert own_eur == pytest.approx(whole.meters["home"].own_cost_eur.sum(), abs=1e-3)


@pytest.mark.parametrize("hour", [5, 14, 21])
def test_a_plan_from_within_the_day_on_unequal_periods_is_what_the_physics_does(kind, hour):
    day = problem(site_with(kind, step_minutes=15), price=PRICE)
    start = baseline_of(day).schedule.states_after(4 * hour)
    rest = replace(day, inputs=day.inputs.between(at(hour + 0.25), at(24)), start=start)
    edges = [0, 1, *range(3, len(rest.horizon) + 1, 4)]
    aggregated = replace(rest, inputs=rest.inputs.aggregated(edges))
    model = Model(aggregated)
    plan = model.schedule(model.optimiser.minimise(model.cost_eur, Effort(60, 10)).x).spread(aggregated)

    followed = follow(rest, {owner: own.setpoint_kw for owner, own in plan.assets.items()})
    assert aggregated.inputs.means(followed.net_kw) == pytest.approx(
        aggregated.inputs.means(plan.net_kw), abs=CLOSE
    )
    for edge in edges[1:]:
        real, planned = (each.states_after(edge - 1).get(OWNER, {}) for each in (followed, plan))
        assert real == pytest.approx(planned, abs=CLOSE)


def test_it_does_nothing_while_it_is_out(kind):
    site, out = site_with(kind), hourly(h2_5=1, h11_13=1) > 0
    site["members"][0]["assets"][0]["outages"] = [
        {"from": at(first).isoformat(), "until": at(last).isoformat()} for first, last in ((2, 5), (11, 13))
    ]
    day = problem(site, price=np.where(out, -1, PRICE))
    assert baseline_of(day).schedule.assets[OWNER].power_kw[out] == pytest.approx(0)
    for kw in (-9, 9, np.nan):
        trace = follow(day, {OWNER: np.full(24, kw)}).assets[OWNER]
        assert not (trace.power_kw[out].any() or trace.heat_kw[out].any())
    m = Block(day)
    operation = m.operate("home", day.members[0].assets[0])
    assert all(term == 0 for term in operation.controlled_kw[out])


def test_each_field_that_may_follow_a_series_has_a_role(kind):
    varying = {name for name, field in TYPES[kind].model_fields.items() if "Series" in str(field.annotation)}
    assert varying == set(TYPES[kind].roles())


def test_the_equations_allow_the_reach_of_the_physics_and_no_more(kind):
    day = problem(site_with(kind), price=PRICE)
    noon = replace(day, inputs=day.inputs.between(at(12), at(13)), end_targets=False)
    asset, step = noon.members[0].assets[0], Interval(0, 1, 1)
    advance = asset.physics(Surroundings(noon.inputs, asset.start_state()))
    reach = [advance(step, asset.start_state(), kw) for kw in (-np.inf, np.inf)]
    assert [m.power_kw for m in reach] == pytest.approx([asset.power_at(m.controlled_kw) for m in reach])

    m, program = Block(noon), Program()
    operation = m.operate("home", asset)
    m.variable("so_that_no_program_is_empty", 0, 1)
    program.add(m)
    output = compiled(operation.power_kw if operation.heat_kw is None else operation.heat_kw).sum()
    ends = [
        sign * Optimiser(program, "highs").minimise(sign * output, Effort(60, 10)).value for sign in (1, -1)
    ]
    assert ends == pytest.approx(sorted(m.heat_kw or m.power_kw for m in reach), abs=1e-5)


class Untied(Block):
    """With `before` cut, nothing should be left that reaches from one hour into another."""

    def child(self, owner):
        self.children.append(Untied(self.problem, owner))
        return self.children[-1]

    def before(self, terms, start):
        return np.full(len(terms), float(start), object)


def test_only_before_ties_one_hour_to_another(kind):
    day = problem(site_with(kind), price=PRICE)
    m = Untied(day)
    operation = m.operate("home", day.members[0].assets[0])
    block = m.children[0]
    named = {name: rows.body for name, rows in block.rows.items()}
    named |= {"power_kw": operation.power_kw, **operation.state, "cost": chain(*block.costs)}
    hours = ((name, {v.period for v in identify_variables(term)}) for name in named for term in named[name])
    tied = {name for name, own in hours if len(own) > 1}
    assert not tied, "Count it in a state variable: an hourly run sees only its own slice of the day."


def test_each_sensor_reads_back_the_state_that_it_was_given(kind, tmp_path):
    folder = write_site(tmp_path, site_with(kind, control={"state": {"path": "now.json"}}), price=PRICE)
    site = flexops.load_site(folder)
    asset = site.members[0].assets[0]
    assert {sensor.variable for sensor in asset.sensors()} <= {*asset.start_state(), *asset.conditions}
    for sensor in asset.sensors():
        value = asset.start_state().get(sensor.variable, sensor.most)
        row = {"member": "home", "asset": "it", "time": at(5).isoformat(), sensor.name: value / sensor.scale}
        (folder / "now.json").write_text(json.dumps([row]))
        measured = read_state(site, folder, at(5))
        assert (measured.states, measured.problems) == ({OWNER: pytest.approx({sensor.variable: value})}, [])


@pytest.mark.slow
@pytest.mark.lengthy
def test_planned_offered_activated_and_replayed_it_delivers_what_was_ordered(kind, tmp_path):
    # What cannot pause cannot spread a run evenly over a window.
    shape = "flat" if TYPES[kind].can_pause else "free"
    windows = [window(hour, hour + 2, way, shape=shape) for hour in (3, 11, 21) for way in ("up", "down")]
    market = reserve(capacity_price=0.05, up_price=2, down_price=-2, direction="need", min_kw=0.1)
    site = site_with(kind, flexibility={"max_price": 2, "windows": windows}, reserve=market)
    folder = write_site(tmp_path, site, price=PRICE, need=hourly(h1=-1, h7=1, h14=1, h15=-1, h23=1))
    past = flexops.backtest(folder, DAY, DAY, strategies=["firm"], out=tmp_path / "out")

    assert flexops.query(tmp_path / "out", "FROM offers").height
    assert past.delivery["delivered_kwh"].sum() > 0.1
    assert past.delivery["delivered_kwh"].sum() == pytest.approx(past.delivery["called_kwh"].sum(), abs=CLOSE)
    assert "not_followed" not in past.flags["kind"]
