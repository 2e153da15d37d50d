"""The report: one page that needs no other file, and runs no script."""

import base64
from collections import Counter
from pathlib import Path

import jinja2

import kras
from kras.certificate.model import Certificate, folded
from kras.regions.ranges import LoadRange
from kras.regions.sweeps import Sweep
from kras.search.rounds import Result


def render_page(
    certificate: Certificate,
    result: Result,
    ranges: LoadRange,
    radius: float,
    sweeps: list[Sweep],
    range_chart: bytes,
    cross_sections: dict[str, bytes],
) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["png"] = lambda data: "data:image/png;base64," + base64.b64encode(data).decode()
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    devices = {device["name"]: device["model"] for device in certificate.study.entries["device"]}
    return template.render(
        version=kras.__version__,
        certificate=certificate,
        study=certificate.study,
        models=devices,
        counts=sorted(Counter(devices.values()).items()),
        folded=len(folded(certificate)),
        result=result,
        ranges=ranges,
        radius=radius,
        sweeps={found.device: found for found in sweeps},
        range_chart=range_chart,
        cross_sections=cross_sections,
    )
