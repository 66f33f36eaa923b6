"""All that a version offers to users' programs, read from its running code.

A surface is a dictionary. Each key is a fact, such as "command line > run > --chunk > takes a value", and its value
says whether a user must give that thing. Today's surface is read as the release's is, and must hold all its facts.
"""

import json
import os
import re
from pathlib import Path

import msgspec

from tests.releases import laboratory
from tests.releases.old_store import Served, running, send
from tests.support.processes import ultradian, wait_until

PROBE = Path(__file__).with_name("probe.py")
SPY = Path(__file__).with_name("spy")
# For the fields that a request's body must have.
BODY_VALUES = {"text": "A note", "stage": "W", "duration_s": 60}


def broken_promises(old, new):
    """What is gone, without the details of what is gone whole, and what users must now give that they need not have."""
    gone = old.keys() - new.keys()
    broken = [f"gone: {fact}" for fact in gone if _owner(fact) not in gone]
    for fact, is_required in new.items():
        if is_required and not old.get(fact) and _owner(fact) in old:
            broken.append(f"now required: {fact}")
    return sorted(broken)


def _owner(fact):
    return fact.rpartition(" > ")[0]


def _optional(facts):
    return dict.fromkeys(facts, False)


def _source(code):
    return "\n".join(path.read_text("utf-8") for path in (code.folder / "ultradian").rglob("*.py"))


def read_trials(release):
    """What must be tried to be seen: configuration keys, payload keys, and the pages that OpenAPI leaves out."""
    pages = re.findall(r'@\w+\.(get|post)\("(/[^"{]*)"', _source(release))
    return json.loads(release.python(PROBE, "trials")) | {"pages": pages}


def read_surface(code, trials, old_store, broker, folder):
    (folder / "trials.json").write_text(json.dumps(trials))
    surface = dict(json.loads(code.python(PROBE, "surface", folder / "trials.json")))
    surface |= _optional(f"environment > {name}" for name in re.findall(r"ULTRADIAN_[A-Z_]*[A-Z]\b", _source(code)))

    service = old_store.copy(folder / "service", "stopped", broker, spied(code, folder), 'publish = "updates"\n')
    with running(service):
        description = service.get("/openapi.json")
        surface |= _routes(description)
        surface |= _optional(_update_fields(service.get("/api/schema")))
        surface |= _optional(_websocket(service))
        broker.publish([("nobody/eeg", b"not JSON")])
        wait_until(service.problems, "a problem for /api/status to show")
        surface |= _optional(_answers(service, description, trials["pages"]))
        surface |= _optional(_mqtt(service, broker, trials))
        surface |= metrics(service)

    # Some variables matter only for TLS. This broker has none, so the attempt fails once they are looked up.
    secure_url = broker.url.replace("mqtt:", "mqtts:")
    flags = ["--to", secure_url, "--subject", "a", "--duration", 60]
    ultradian("replay", *flags, status=2, env=os.environ | spied(code, folder))
    return surface | looked_up(folder)


def spied(code, folder):
    """The environment in which `code` runs and notes, in `folder`, the variables that it looks up."""
    path = os.pathsep.join([str(code.folder), str(SPY)])
    return code.env | {"PYTHONPATH": path, "LOOKED_UP_FILE": str(folder / "looked-up")}


def looked_up(folder):
    return _optional(f"environment > {name} > is read" for name in (folder / "looked-up").read_text().split())


def metrics(service):
    facts = []
    for line in service.http.get("/metrics").text.splitlines():
        if line.startswith("# TYPE"):
            _, _, name, kind = line.split()
            facts += [f"metric > {name}", f"metric > {name} > is a {kind}"]
        elif labelled := re.match(r"(\w+)\{(.*)\}", line):
            facts += [f"metric > {labelled[1]} > {label}" for label in labelled[2].split(",")]
    return _optional(facts)


def _choices(schema):
    return schema.get("anyOf", [schema])


def _types(schema):
    """The JSON types that a schema allows, with those of the items of arrays and objects."""
    for choice in _choices(schema):
        name = "string" if "enum" in choice else choice.get("type", "any")
        inner = [*choice.get("prefixItems", []), choice.get("items"), choice.get("additionalProperties")]
        yield name + "".join(f" of ({' or '.join(sorted(_types(item)))})" for item in inner if isinstance(item, dict))


def _words(schema):
    return [word for choice in _choices(schema) for word in choice.get("enum", [])]


def _update_fields(schema):
    """A field may gain words. It may not gain a type, not even null, since clients would have to expect it."""
    for update in schema["$defs"].values():
        for kind in _words(update.get("properties", {}).get("kind", {})):
            yield f"update > {kind}"
            for name, field in update["properties"].items():
                yield f"update > {kind} > {name}"
                yield f"update > {kind} > {name} > is {' or '.join(sorted(set(_types(field))))}"
                yield from (f"update > {kind} > {name} > {word}" for word in _words(field))


def _operations(description):
    """Each route's name, method, path and parameters, and the schema of its body."""
    for path, methods in description["paths"].items():
        for method, operation in methods.items():
            body = operation.get("requestBody", {}).get("content", {}).get("application/json", {}).get("schema", {})
            for choice in _choices(body):
                if "$ref" in choice:
                    body = description["components"]["schemas"][choice["$ref"].rpartition("/")[2]]
            name = f"{method.upper()} {re.sub('{.*?}', '{}', path)}"
            parameters = [parameter for parameter in operation.get("parameters", []) if parameter["in"] != "path"]
            yield name, method, path, parameters, body


def _routes(description):
    surface = {}
    for name, _, _, parameters, body in _operations(description):
        surface[name] = False
        inputs = [(f"{item['in']} {item['name']}", item["schema"], item["required"]) for item in parameters]
        for key, schema in body.get("properties", {}).items():
            inputs.append((f"body {key}", schema, key in body.get("required", [])))
        for label, schema, is_required in inputs:
            surface[f"{name} > {label}"] = is_required
            details = [*(f"takes {kind}" for kind in _types(schema)), *_words(schema)]
            surface |= _optional(f"{name} > {label} > {detail}" for detail in details)
    return surface


def _shape(value, name):
    """Every key in a JSON value, at any depth, and the type of each that is not null."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{name} > {key}"
            yield from _shape(item, f"{name} > {key}")
    elif isinstance(value, list):
        yield f"{name} > each"
        for item in value:
            yield from _shape(item, f"{name} > each")
    elif value is not None:
        yield f"{name} > is {'float' if type(value) is int else type(value).__name__}"


def _answers(service, description, pages):
    """Calls each route that needs no query, for each subject. What changes the store comes last."""
    for method, path in pages:
        if (status := service.http.request(method, path).status_code) != 404:
            yield f"{method.upper()} {path} > answers {status}"

    def turn(operation):
        _, method, path, _, _ = operation
        return method != "get", method == "delete", path.endswith("/archive"), path.endswith("/end")

    ids = {
        "/api/alerts": Served.by(service, ()).alert("rem")["id"],
        "/api/silences": service.get("/api/silences")[0]["id"],
    }
    for name, method, path, parameters, body in sorted(_operations(description), key=turn):
        required = body.get("required", [])
        if any(item["required"] for item in parameters) or set(required) - BODY_VALUES.keys():
            continue
        fillings = [own for start, own in ids.items() if path.startswith(start)] or laboratory.MEASURED
        for url in {re.sub("{.*?}", filling, path) for filling in fillings}:
            answer = service.http.request(method, url, json={key: BODY_VALUES[key] for key in required} or None)
            if answer.is_success:
                yield f"{name} > answer"
                if "json" in answer.headers.get("content-type", "") and path != "/api/schema":
                    yield from _shape(answer.json(), f"{name} > answer")
    yield from _shape(service.http.get("/api/subjects/nobody/updates").json(), "an error's answer")


def _websocket(service):
    stages = service.updates("cage1", kind="stage")
    with service.websocket(f"subject=cage1&kind=stage&kind=note&after={stages[0]['seq']}") as client:
        if json.loads(client.recv(60)) == stages[1]:
            yield "WS /ws > filters by subject, kind and after"


def _mqtt(service, broker, trials):
    """A key counts as read if a value of the wrong type has the message refused."""
    start = {"t": laboratory.START}
    samples = start | {"rate": 128, "channels": ["x", "y", "z"], "samples": [[0, 0, 1]]}
    payloads = {
        "eeg": samples | {"unit": "uV"},
        "accel": samples | {"unit": "g"},
        "counts": start | {"duration": 60, "count": 12},
        "stage": start | {"duration": 30, "stage": "N2"},
        "end": {},
    }
    taken = {}  # facts that hold if their message is taken
    refused = {}  # and those that hold if it is refused
    for signal, keys in trials["payloads"].items():
        good = payloads[signal]
        taken[f"MQTT > {signal}"] = signal, good
        taken[f"MQTT > {signal} > as MessagePack"] = signal, msgspec.msgpack.encode(good)
        for key in keys:
            refused[f"MQTT > {signal} > {key}"] = signal, good | {key: {"wrong": "type"}}
            taken[f"MQTT > {signal} > without {key}"] = signal, {name: good[name] for name in good if name != key}
    tried = taken | refused
    topics = {fact: f"trial{number}/{signal}" for number, (fact, (signal, _)) in enumerate(tried.items())}

    published = set()
    listener = broker.client()
    listener.on_message = lambda _client, _data, message: published.add(message.topic)
    listener.subscribe("ultradian-updates/#", 1)
    for topic in trials["mapped_topics"]:
        listener.publish(topic, "not JSON", 1).wait_for_publish(60)
    broker.publish([(topics[fact], payload) for fact, (_, payload) in tried.items()])
    send(broker, [("last/stage", payloads["stage"])])  # which proves the receipts' topic too
    wait_until(lambda: "ultradian-updates/last/stage" in published, "an update on its MQTT topic")

    problems = "\n".join(service.problems())
    yield from (fact for fact in taken if topics[fact] not in problems)
    yield from (fact for fact in refused if topics[fact] in problems)
    yield from (f"MQTT > topic {topic}" for topic in trials["mapped_topics"] if topic in problems)
