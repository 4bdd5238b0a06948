"""The variants of a site that a comparison replays: other sites, and other values of their fields."""

from collections import Counter
from collections.abc import Iterator, Sequence
from copy import deepcopy
from itertools import product
from typing import Any, NamedTuple, Self

from flexops.core.errors import InputError
from flexops.core.fields import suggestion
from flexops.site.document import Document
from flexops.site.file import document_of, site_with
from flexops.site.members import Member
from flexops.site.schema import Site

MOST_VARIANTS = 200
_EVERY_MEMBER, _NONE = "*", "none"
_LIKE = "Write it like shared/battery.capacity_kwh=0,10,20 or tariff.buy=0.25,0.30."


class Variant(NamedTuple):
    name: str
    site: Site
    size: float | None
    """Its value of the first field that is varied, if that is a number."""


class Varied(NamedTuple):
    """Fields that change together, and the values that they take in turn."""

    text: str
    member: str | None
    paths: Sequence[Sequence[str]]
    values: Sequence[Sequence[Any]]

    @classmethod
    def parse(cls, text: str) -> Self:
        place, _, given = (part.strip() for part in text.partition("="))
        member, _, fields = place.rpartition("/")
        first, *others = (name.strip() for name in fields.split("+"))
        if not (first and given):
            raise InputError(f"--vary {text}: it needs a field and its values. {_LIKE}")
        paths = [first.split("."), *([*first.split(".")[:-1], *name.split(".")] for name in others)]
        listed = Document.parse(f"[{given}]", f"--vary {place},").content
        values = [str(one).split("+") if others else [one] for one in listed]
        if odd := [one for one in values if len(one) != len(paths)]:
            raise InputError(
                f"--vary {place}: {'+'.join(odd[0])} has {len(odd[0])} values for {len(paths)} fields. "
                "Give one for each, and write decimals with a point."
            )
        return cls(place, member or None, paths, values)

    def named(self, values: Sequence[Any]) -> str:
        return f"{self.text}={'+'.join(map(_written, values))}"

    def targets(self, content: dict[str, Any]) -> Iterator[tuple[dict[str, Any], dict[str, Any] | None]]:
        """Each section that it changes, with its member if that section is an asset."""
        if self.member is None:
            yield content, None
        for member in (one for one in content["members"] if self.member in (one["id"], _EVERY_MEMBER)):
            if self.paths[0][0].lower() in Member.written_fields():
                yield member, None
            yield from ((one, member) for one in member.get("assets") or () if one["id"] == self.paths[0][0])

    def apply(self, content: dict[str, Any], values: Sequence[Any]) -> None:
        for section, member in list(self.targets(content)):
            paths = [[name.lower() for name in path[bool(member) :]] for path in self.paths]
            if member and any(map(_leaves_out, paths, values)):
                member["assets"].remove(section)
                continue
            if not all(paths):
                raise InputError(f"--vary {self.text}: it names an asset, and none of its fields. {_LIKE}")
            for path, value in zip(paths, values, strict=True):
                _set(section, path, None if value == _NONE else value)


def variants(sites: Sequence[Site], vary: Sequence[str]) -> list[Variant]:
    """Each site with every combination of the values. A site that lacks what is varied stays as it is."""
    varied, found = [Varied.parse(text) for text in vary], list[Variant]()
    contents = [document_of(site).content for site in sites]
    for one in varied:
        if not any(any(one.targets(content)) for content in contents):
            known = [f"{member}/{asset}" for site in sites for member, asset in site.assets]
            wanted = f"{one.member}/{one.paths[0][0]}"
            raise InputError(f"--vary {one.text}: no site has {wanted}. {suggestion(wanted, known)}")
    for site, folder, content in zip(sites, _folder_names(sites), contents, strict=True):
        own = [one for one in varied if any(one.targets(content))]
        for chosen in product(*(one.values for one in own)):
            names = [one.named(values) for one, values in zip(own, chosen, strict=True)]
            name = ", ".join([folder] * (len(sites) > 1 or not own) + names)
            size = _number(chosen[0][0]) if own and own[0] is varied[0] else 0 if varied else None
            found.append(Variant(name, _changed(site, name, own, chosen) if own else site, size))
            if len(found) > MOST_VARIANTS:
                raise InputError(f"That makes over {MOST_VARIANTS} variants. Vary fewer fields at a time.")
    _require_comparable(found)
    return found


def _changed(site: Site, name: str, varied: Sequence[Varied], chosen: Sequence[Sequence[Any]]) -> Site:
    content = deepcopy(document_of(site).content)
    try:
        for one, values in zip(varied, chosen, strict=True):
            one.apply(content, values)
        return site_with(content, site).solved_by(site.solver.name)
    except InputError as error:
        raise InputError(f"With {name}: {error}") from None


def _set(section: dict[str, Any], path: Sequence[str], value: Any) -> None:
    """In a list of dated entries, on each that has the field, or else on the first."""
    name, *rest = path
    if not rest:
        section[name] = value
        return
    inner = section.get(name) or {}
    if isinstance(inner, str):
        # The short form of a series.
        if _number(inner) is not None:
            raise InputError(f"{name} is the number {inner}, and has no {rest[0]}. Vary {name} itself.")
        inner = {"series": inner}
    section[name], entries = inner, inner if isinstance(inner, list) else [inner]
    for entry in [one for one in entries if rest[0] in one] or entries[:1]:
        _set(entry, rest, value)


def _require_comparable(found: Sequence[Variant]) -> None:
    if len(found) < 2:
        raise InputError(f"There is nothing to compare. Name another site, or add --vary. {_LIKE}")
    if twice := [name for name, count in Counter(one.name for one in found).items() if count > 1]:
        raise InputError(f"{twice[0]} is given twice. Leave one out.")
    first = found[0].site
    for one in found:
        _require_the_same_meters(found[0], one)
        if one.site.timezone != first.timezone:
            raise InputError(f"{one.name} has another timezone than {found[0].name}, so their days differ.")


def _require_the_same_meters(first: Variant, other: Variant) -> None:
    """Else a modelled load would be set against a metered one, or a device would be planned for no load."""
    ours, theirs = first.site.meters(), other.site.meters()
    members = {member.id: member for member in first.site.members}
    for member in other.site.members:
        meter = theirs.get(member.id)
        if meter != ours.get(member.id) and (member.id in members or meter in ours.values()):
            raise InputError(
                f"{other.site.file}: {member.id} has another meter in {other.name} than in {first.name}. "
                "Give each meter to the same member in all variants."
            )
        is_unexplained = meter and not (member.load_kw or members.get(member.id, member).assets)
        if is_unexplained and other.site.assets != first.site.assets:
            raise InputError(
                f"{other.site.file}: {member.id} has a meter but no load_kw, so devices would be planned "
                "for no load. Set load_kw to what its meter took."
            )


def _folder_names(sites: Sequence[Site]) -> list[str]:
    """As short as tells them apart."""
    files = [site.file.absolute() for site in sites]
    forms = ([file.parent.name for file in files], [file.stem for file in files])
    return next((one for one in forms if len(set(one)) == len(set(files))), list(map(str, files)))


def _leaves_out(path: Sequence[str], value: Any) -> bool:
    """Whether this value of an asset's field, or of the asset itself, means that there is no such asset."""
    is_size = path in (["capacity_kwh"], ["power_kw"], ["power_kw", "scale"], ["peak_kw"])
    return (value == _NONE and (is_size or not path)) or (is_size and _number(value) == 0)


def _number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def _written(value: Any) -> str:
    return str(value).replace("'", "")
