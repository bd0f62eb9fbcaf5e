"""How the API server reads the chart's webhook configurations and its admission policy."""

from .cel import Program
from .helm import Object

CONDITIONS = Program()


def namespace(name: str, labels: dict[str, str] | None = None) -> Object:
    labels = {"kubernetes.io/metadata.name": name, **(labels or {})}
    return {"metadata": {"name": name, "labels": labels}}


def request(new: Object, old: Object | None = None, resource: str = "pods") -> Object:
    operation = "UPDATE" if old else "CREATE"
    return {"operation": operation, "resource": resource, "object": new, "oldObject": old}


def selects(selector: Object, item: Object) -> bool:
    labels = item["metadata"].get("labels", {})

    def holds(term: Object) -> bool:
        operator, values = term["operator"], term.get("values")
        # The API server refuses the whole configuration otherwise.
        assert bool(values) == (operator in ("In", "NotIn")), term
        is_found = labels.get(term["key"]) in values if values else term["key"] in labels
        return is_found == (operator in ("In", "Exists"))

    has_labels: bool = selector.get("matchLabels", {}).items() <= labels.items()
    return has_labels and all(map(holds, selector.get("matchExpressions", [])))


def covers(rules: list[Object], review: Object) -> bool:
    return any(
        review["operation"] in rule["operations"] and review["resource"] in rule["resources"]
        for rule in rules
    )


def inputs(review: Object) -> Object:
    objects = {name: review[name] for name in ("object", "oldObject")}
    about = {"operation": review["operation"], "userInfo": review.get("userInfo", {})}
    return {"request": about, **objects}


def entries(configuration: Object, place: Object, review: Object) -> list[Object]:
    """The entries of a webhook configuration that would be called, for an object in a namespace."""
    objects = [item for item in (review["object"], review["oldObject"]) if item]
    return [
        entry
        for entry in configuration["webhooks"]
        if covers(entry["rules"], review)
        and selects(entry.get("namespaceSelector", {}), place)
        and any(selects(entry.get("objectSelector", {}), item) for item in objects)
        and all(
            CONDITIONS.evaluate(condition["expression"], inputs(review))
            for condition in entry.get("matchConditions", [])
        )
    ]


class AdmissionPolicy:
    def __init__(self, policy: Object) -> None:
        self.spec = policy["spec"]
        self.program = Program(self.spec.get("variables"))

    def faults(self, place: Object, review: Object) -> list[str]:
        """The message of each validation that fails."""
        constraints = self.spec["matchConstraints"]
        is_here = selects(constraints.get("namespaceSelector", {}), place)
        if not (is_here and covers(constraints["resourceRules"], review)):
            return []
        data = self.program.bind(inputs(review) | {"namespaceObject": place})
        return [
            validation.get("message")
            or self.program.evaluate(validation["messageExpression"], data)
            for validation in self.spec["validations"]
            if self.program.evaluate(validation["expression"], data) is not True
        ]
