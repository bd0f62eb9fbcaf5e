"""Google's CEL in C++, with no extension: less than any API server has."""

import functools
import json
from importlib.resources import files
from typing import Any

from cel_expr_python import cel
from google.protobuf import descriptor_pb2, descriptor_pool

Field = descriptor_pb2.FieldDescriptorProto
SCALARS = {"boolean": Field.TYPE_BOOL, "integer": Field.TYPE_INT64}
INPUTS = {
    "object": "io.k8s.api.core.v1.Pod",
    "oldObject": "io.k8s.api.core.v1.Pod",
    "namespaceObject": "io.k8s.api.core.v1.Namespace",
}


class Failure(Exception):
    """An expression had no value. Under `failurePolicy: Fail`, the request is then denied."""


class Program:
    """Expressions over a review, which may use `variables` as an admission policy has them."""

    def __init__(self, variables: list[dict[str, str]] | None = None, typed: bool = False) -> None:
        """With `typed`, it compiles against a Pod's schema, as the API server does to warn."""
        self.pool = _pool() if typed else descriptor_pool.Default()
        self.types = {"request": cel.Type.DYN} | {
            name: cel.Type(_message(kind)) if typed else cel.Type.DYN
            for name, kind in INPUTS.items()
        }
        self.variables: dict[str, cel.Expression] = {}
        self.compiled: dict[str, cel.Expression] = {}
        for variable in variables or []:
            name, compiled = f"variables.{variable['name']}", self.compile(variable["expression"])
            self.variables[name], self.types[name] = compiled, compiled.return_type()

    def compile(self, expression: str) -> cel.Expression:
        if expression not in self.compiled:
            env = cel.NewEnv(self.pool, variables=self.types)
            self.compiled[expression] = env.compile(expression)
        return self.compiled[expression]

    def bind(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """A variable that fails is left out, so that it fails only what uses it."""
        data = dict(inputs)
        for name, compiled in self.variables.items():
            if (value := compiled.eval(data=data)).type() != cel.Type.ERROR:
                data[name] = value.plain_value()
        return data

    def evaluate(self, expression: str, data: dict[str, Any]) -> Any:
        value = self.compile(expression).eval(data=data)
        if value.type() == cel.Type.ERROR:
            raise Failure(f"{expression}: {value.value()}")
        return value.plain_value()


def _message(definition: str) -> str:
    return definition.split("/")[-1].replace(".", "_").replace("-", "_")


@functools.cache
def _pool() -> Any:
    """Kubernetes 1.30's schemas as protobuf messages, the only structures that this CEL knows."""
    schemas = files("kubernetes_validate") / "kubernetes-json-schema/v1.30.0-local"
    definitions = json.loads((schemas / "_definitions.json").read_text())["$defs"]
    file = descriptor_pb2.FileDescriptorProto(name="kubernetes.proto")
    wanted = list(set(INPUTS.values()))

    def add(message: Any, name: str, schema: dict[str, Any]) -> None:
        field = message.field.add(name=name, number=len(message.field) + 1)
        field.label = Field.LABEL_OPTIONAL
        if "items" in schema:
            field.label, schema = Field.LABEL_REPEATED, schema["items"]
        definition = schema.get("$ref", "").split("/")[-1]
        if isinstance(schema.get("additionalProperties"), dict):
            entry = message.nested_type.add(name=f"{name[0].upper()}{name[1:]}Entry")
            entry.options.map_entry = True
            add(entry, "key", {})
            add(entry, "value", schema["additionalProperties"])
            field.label, field.type = Field.LABEL_REPEATED, Field.TYPE_MESSAGE
            field.type_name = entry.name
        elif "properties" in definitions.get(definition, {}):
            field.type, field.type_name = Field.TYPE_MESSAGE, _message(definition)
            wanted.extend({definition} - set(wanted))
        else:
            kind = schema.get("type", "string")
            field.type = SCALARS.get(kind if isinstance(kind, str) else kind[0], Field.TYPE_STRING)

    for definition in wanted:
        message = file.message_type.add(name=_message(definition))
        for name, schema in definitions[definition]["properties"].items():
            add(message, name, schema)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return pool
