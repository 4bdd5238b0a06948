"""What the installed flexops shows its users, as flat listings that a later one must still contain.

A release describes itself with this file, so it imports only what has had one path since the first.
"""

import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Literal, get_args, get_origin

import duckdb
import requests
import typer
from pydantic import BaseModel, TypeAdapter

from flexops.assets import ASSET_TYPES
from flexops.cli import app
from flexops.site.roster import Roster
from flexops.site.schema import Site
from flexops.sources import SOURCE_TYPES

FLEXOPS = (sys.executable, "-m", "flexops")
TOKEN = "only-for-this-test"

DAGS = """
from airflow.dag_processing.dagbag import BundleDagBag
folder = Path(os.environ["AIRFLOW__CORE__DAGS_FOLDER"])
bag = BundleDagBag(folder, bundle_path=folder)
assert not bag.import_errors, bag.import_errors
result = {
    name: sorted([*(f"task {task}" for task in dag.task_ids), *(f"param {param}" for param in dag.params)])
    for name, dag in sorted(bag.dags.items())
}
"""


def moved(present, first):
    """A module that the first release had elsewhere."""
    return import_module(present if find_spec("flexops.core") else first)


def commands():
    """Each command's flags, and its arguments by position, with their defaults."""
    listing = {}
    for name, command in typer.main.get_command(app).commands.items():
        listing[name] = "command"
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            # This default is the machine's number of cores.
            default = "any" if "--jobs" in each.opts else each.default
            for flag in (
                [f"argument {arguments.index(each) + 1}"]
                if each in arguments
                else each.opts + each.secondary_opts
            ):
                listing[f"{name} {flag}"] = "required" if each.required else f"default {default}"
    return listing


def site_fields():
    """Each field by its place in the file, with its default, and each word that it may be."""
    markets = moved("flexops.site.markets", "flexops.site.buyers").MARKET_TYPES
    # The first release had no links.
    links = getattr(import_module("flexops.site.control"), "LINK_TYPES", ())
    kinds = (*ASSET_TYPES, *SOURCE_TYPES, *markets, *links)
    return dict([*_fields("", Site, kinds), *_fields("members[file].", Roster, kinds)])


def _fields(place, section, kinds):
    for name, field in section.model_fields.items():
        path = place + (field.alias or name)
        if field.is_required():
            yield path, "required"
        elif isinstance(default := field.get_default(call_default_factory=True), BaseModel):
            yield path, "optional"
        else:
            plain = TypeAdapter(object).dump_python(default, mode="json")
            yield path, f"default {json.dumps(sorted(plain) if isinstance(default, frozenset) else plain)}"
        yield from _within(path, field.annotation, kinds)


def _within(path, annotation, kinds):
    if get_origin(annotation) is Literal:
        yield from ((f"{path}={word}", "choice") for word in get_args(annotation))
    elif (
        get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel)
    ):
        if {"scale", "bands"} & annotation.model_fields.keys():
            # Dozens of fields take these forms, which are listed once.
            yield f"{path}~", "varies"
            path = "~"
        if "sum" in annotation.model_fields:
            # A form of its own, which no price has to take.
            path += "[sum]"
        typed = [kind for kind in kinds if issubclass(kind, annotation)]
        for kind in typed:
            yield from _fields(f"{path}[{kind.model_fields['type'].default}].", kind, kinds)
        if not typed:
            yield from _fields(f"{path}.", annotation, kinds)
    else:
        for inner in get_args(annotation):
            yield from _within(path, inner, kinds)


def routes(openapi):
    """Each route's parameters, statuses and the fields of its bodies."""
    listing = {}

    def body(path, schema):
        if "$ref" in schema:
            schema = openapi["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        for name, inner in schema.get("properties", {}).items():
            # What a request must hold may not grow. A reply's fields need only stay.
            needed = " request" in path and name in schema.get("required", ())
            listing[f"{path}.{name}"] = "required" if needed else "optional"
            body(f"{path}.{name}", inner)
        for inner in (
            *schema.get("oneOf", ()),
            *schema.get("anyOf", ()),
            *filter(None, [schema.get("items")]),
        ):
            body(path, inner)

    for path, methods in openapi["paths"].items():
        for method, operation in methods.items():
            route = f"{method.upper()} {path}"
            for each in operation.get("parameters", ()):
                listing[f"{route} {each['in']} {each['name']}"] = (
                    "required" if each["required"] else "optional"
                )
            for name, part in {"request": operation.get("requestBody"), **operation["responses"]}.items():
                if part:
                    listing[f"{route} {name}"] = "body"
                    body(
                        f"{route} {name}",
                        part.get("content", {}).get("application/json", {}).get("schema", {}),
                    )
    return listing


def contents(snapshot):
    """The columns' types, and what the rows add up to, in a file of `flexops sql --to`."""
    types, totals = {}, {}
    with duckdb.connect(snapshot, read_only=True) as db:
        db.execute("SET TimeZone = 'UTC'")
        for (table,) in db.sql("SHOW TABLES").fetchall():
            kinds = {row[0]: row[1] for row in db.sql(f'DESCRIBE "{table}"').fetchall()}
            types |= {f"{table}.{column}": kind for column, kind in kinds.items()}
            sums = ", ".join(_total(f'"{column}"', kind) for column, kind in kinds.items())
            ((totals[table], *found),) = db.sql(f'SELECT count(*), {sums} FROM "{table}"').fetchall()
            if totals[table]:
                totals |= {f"{table}.{column}": total for column, total in zip(kinds, found, strict=True)}
    return types, totals


def _total(column, kind):
    if kind == "VARCHAR":
        return f"sum(md5_number_lower({column}) % 997)::DOUBLE"
    if kind == "DATE" or kind.startswith("TIMESTAMP"):
        return f"round(sum(epoch({column}) % 1000003), 3)"
    return f"round(sum({column}::DOUBLE), 9)"


def in_airflow(environment, script):
    """The script's `result`. It runs in a child process, since importing Airflow takes over the logging."""
    code = f"import json, os\nfrom pathlib import Path\n{script}\nprint('\\nRESULT', json.dumps(result))"
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return json.loads(done.stdout.rpartition("\nRESULT")[2].splitlines()[0])


@contextmanager
def served(*arguments, **variables):
    """Run a command that listens on loopback, and give a function that sends it a request."""
    command = [*FLEXOPS, *map(str, arguments), "--host", "127.0.0.1", "--port", "0"]
    environment = os.environ | {"FLEXOPS_SANDBOX_TOKEN": TOKEN} | variables
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process,
        requests.Session() as session,
    ):
        try:
            addresses = (re.search(r"http://127\.0\.0\.1:\d+", line) for line in process.stdout)
            address = next(filter(None, addresses), None)
            assert address, f"flexops {arguments[0]} ended without listening"
            session.trust_env = False
            session.headers["Authorization"] = f"Bearer {TOKEN}"
            yield lambda method, path, **more: session.request(method, address[0] + path, timeout=60, **more)
        finally:
            process.kill()
