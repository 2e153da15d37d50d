"""The report: one page that needs no other file and no network."""

import math
from collections import Counter
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
from plotly.offline import get_plotlyjs

from kras.certificate.model import folded
from kras.report.device_views import device_charts
from kras.report.findings import Findings
from kras.report.layout import branch_ends, bus_positions
from kras.system.spectrum import describe

_HERE = Path(__file__).parent
_SHOWN_MODES = 600


def render_page(findings: Findings) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["mw"] = lambda scale: f"{findings.mw(scale):,.0f}"
    environment.filters["mode"] = describe
    study = findings.study
    certificate = findings.result.certificate
    models = {device["name"]: device["model"] for device in study.entries["device"]}
    return environment.from_string((_HERE / "page.html").read_text(encoding="utf-8")).render(
        version=metadata.version("kras"),
        findings=findings,
        study=study,
        result=findings.result,
        certificate=certificate,
        ranges=findings.ranges,
        models=models,
        counts=sorted(Counter(models.values()).items()),
        folded=len(folded(certificate)) if certificate else 0,
        sweeps={found.device: found for found in findings.sweeps},
        verdicts=Counter(outage.verdict for outage in findings.outages.outages) if findings.outages else {},
        data=_chart_data(findings, models),
        style=(_HERE / "page.css").read_text(encoding="utf-8"),
        script=(_HERE / "page.js").read_text(encoding="utf-8"),
        plotly=get_plotlyjs(),
    )


def _chart_data(findings: Findings, models: dict[str, str]) -> dict[str, Any]:
    network = findings.study.network
    certificate = findings.result.certificate
    ranges = findings.ranges
    charts = device_charts(certificate, findings.nearness) if certificate and findings.nearness else {}
    devices = [
        {
            "name": subsystem.name,
            "model": models[subsystem.name],
            "row": network.row[subsystem.bus],
            "mw": round(subsystem.power.real * network.base_mva, 1),
            "reserve": findings.reserves.get(subsystem.name),
            "share": findings.participants.get(subsystem.name, 0.0),
            "charts": charts.get(subsystem.name, []),
        }
        for subsystem in findings.study.subsystems
        if subsystem.name in models
    ]
    bars = (
        {
            "eigenvalues stable": [ranges.stable],
            "certified": [ranges.system],
            "one certificate": [ranges.single],
            "pieces": ranges.pieces,
        }
        if ranges
        else {}
    )
    modes = [value for value in findings.spectrum.other_values.tolist() if value.imag >= 0][:_SHOWN_MODES]
    return {
        "certified": findings.result.certified,
        "buses": list(network.row),
        "positions": bus_positions(network).round(2).tolist(),
        "branches": branch_ends(network).tolist(),
        "devices": devices,
        "bars": [
            [name, [[findings.mw(end) for end in span] for span in spans if span]]
            for name, spans in bars.items()
            if any(spans)
        ],
        "load": findings.mw(1.0),
        "damping": [[findings.mw(scale), 100 * ratio] for scale, ratio in findings.damping_curve()],
        "modes": [[value.real, value.imag / math.tau] for value in modes],
    }
