"""Strips pandapower's JSON down to what cannot run code, before pandapower sees it.

Its loader imports the module that any object's ``_module`` names, calls the ``_class``, hands a table's
other keys to ``pandas.read_json``, opens a table's ``_object`` if it is a path, and decodes JSON nested in
strings. A controller's attribute names reach ``exec`` when it is printed. So each level is parsed here,
checked against an allow-list and written anew: pandapower never reads text that was only skimmed.
"""

from __future__ import annotations

import importlib
import json
import re
from functools import cache
from typing import Any

from feeders.errors import FeederError

_TABLES = {
    (module, name)
    for name in ("DataFrame", "Series")
    for module in ("pandas", "pandas.core.frame", "pandas.core.series")
}
_TAG_KEYS = {"_module", "_class", "_object", "_state", "dtype"}
_TABLE_KEYS = {"orient", "typ", "is_multiindex", "is_multicolumn"} | {
    f"{axis}_{name}" for axis in ("index", "column") for name in ("name", "names")
}
_VALUES = re.compile(
    r"builtins:(complex|tuple|set|frozenset)"
    r"|numpy:(array|bool_?|str_|u?int(c|8|16|32|64)|u?longlong|float(16|32|64)|complex(64|128))"
    r"|pandas(\.core\.indexes\.(base|range|numeric|datetimes))?:(Range|Int64|Float64|Datetime)?Index"
    r"|pandapower\.control\.controller\.station_control:ControlModusEnum"
)
# These play no part in a power flow, and are left out unread.
_UNUSED = re.compile(r"(geopandas|shapely|networkx|pandapower\.(protection|group|timeseries\.output_writer))\b")


def vetted(text: str) -> str:
    """The same JSON, holding only allowed objects. Raises `FeederError` for any other."""
    return json.dumps(_vet(json.loads(text)))


def _vet(value: Any) -> Any:
    if isinstance(value, list):
        return [_vet(item) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    for key in value:
        if not key.isprintable() and re.search(r"[\0\ud800-\udfff]", key):  # pandas may read it as another key
            raise _refusal(f"the damaged key {key[:60]!a}")
    if "_module" in value or "_class" in value:
        return _vet_object(value)
    return {key: _vet(item) for key, item in value.items()}


def _vet_object(tagged: dict[str, Any]) -> Any:
    module, name, body = tagged.get("_module"), tagged.get("_class"), tagged.get("_object")
    if not isinstance(module, str) or not isinstance(name, str):
        raise _refusal("an object whose _module or _class is not a name")
    if _UNUSED.match(module):
        return None
    is_table, is_control = (module, name) in _TABLES, (module, name) in _control_classes()
    is_nested = is_table or is_control or (module, name) == ("pandapower.auxiliary", "pandapowerNet")
    if not is_nested and not _VALUES.fullmatch(f"{module}:{name}"):
        raise _refusal(f"an object of {module}.{name}")
    if extra := tagged.keys() - _TAG_KEYS - (_TABLE_KEYS if is_table else set()):
        raise _refusal(f"a {name} with the option {min(extra)!r}")
    if not is_nested and not _is_plain(tagged):  # pandapower decodes an array's items a second time
        raise _refusal(f"a {name} with more than plain values in it")
    result = {key: _vet(item) for key, item in tagged.items() if key != "_object"}
    if "_object" not in tagged:
        if not isinstance(tagged.get("_state"), dict) or "_module" in tagged["_state"]:
            raise _refusal(f"a {name} with no _object")
        return result
    if not is_nested:
        return {**result, "_object": _vet(body)}

    is_text = isinstance(body, str)
    content = json.loads(body) if isinstance(body, str) and body.lstrip().startswith(("{", "[")) else body
    if not isinstance(content, dict | list) or (is_table and not is_text):
        raise _refusal(f"a {name} that points elsewhere instead of holding its data")
    if "_module" in content and (is_table or is_control or not is_text):
        raise _refusal(f"a {name} whose data is another object")
    if is_control:
        _check_attributes(name, content)
    content = _vet(content)
    return {**result, "_object": json.dumps(content) if is_text else content}


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        is_value = _VALUES.fullmatch(f"{value.get('_module')}:{value.get('_class')}")
        return bool(is_value) and "_object" in value and _is_plain(value["_object"])
    return not isinstance(value, list) or all(map(_is_plain, value))


def _check_attributes(name: str, attributes: Any) -> None:
    """A controller's attributes, and the variables that it writes, must be plain names."""
    for key, value in attributes.items():
        written = value if isinstance(value, list) else [value]
        for word in [key, *(written if key.endswith("variable") else ())]:
            if word is not None and not (isinstance(word, str) and word.isidentifier()):
                raise _refusal(f"a {name} with the attribute {str(word)[:60]!r}")


@cache
def _control_classes() -> frozenset[tuple[str, str]]:
    """pandapower's own controllers, characteristics and their data sources."""
    from pandapower.io_utils import JSONSerializableClass

    for package in ("pandapower.control", "pandapower.timeseries"):
        importlib.import_module(package)
    classes = [JSONSerializableClass]
    for known in classes:
        classes.extend(known.__subclasses__())
    homes = ("pandapower.control.", "pandapower.timeseries.data_source")
    return frozenset((c.__module__, c.__name__) for c in classes if c.__module__.startswith(homes))


def _refusal(what: str) -> FeederError:
    return FeederError(f"it holds {what}, which could run code or open other files; remove that and save it again")
