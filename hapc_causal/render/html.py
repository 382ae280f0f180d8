"""Filling a template, whose every expression is worded and then escaped."""

from typing import Any

from hapc_causal._facts import Wording, public


def fill(template: str, wording: Wording, **values: Any) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hapc_causal.render"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        # Only a macro's output is markup, and its own expressions have been through here.
        finalize=lambda value: value if hasattr(value, "__html__") else wording(value),
    )
    environment.filters["public"] = public
    return environment.get_template(template).render(values)
