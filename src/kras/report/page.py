"""The report: one page that needs no other file and no network."""

import html
import math
import re
from collections import Counter
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
from plotly.offline import get_plotlyjs

from kras.certificate.model import folded
from kras.report.contents import ReportContents
from kras.report.device_views import INSIDE, OUTSIDE, Chart
from kras.report.layout import branch_ends, bus_positions
from kras.report.summary import failing_outages, worst_first
from kras.report.wording import Summary, in_words, means_of, plural, sentence

_HERE = Path(__file__).parent
_SHOWN_MODES = 600
_SHOWN_STATES = 8


def render_page(contents: ReportContents, summary: Summary, charts: Mapping[str, list[Chart]]) -> str:
    """The page's HTML. `charts` are those of the devices' regions."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "with_flags": _with_flags,
        "plural": plural,
        "sentence": sentence,
        "in_words": in_words,
        "percent": lambda share, digits=0: f"{100 * share:z.{digits}f}\N{NO-BREAK SPACE}%",
    }
    study = contents.request.study
    certificate = contents.result.certificate
    models = {device["name"]: device["model"] for device in study.entries["device"]}
    return environment.from_string((_HERE / "page.html").read_text(encoding="utf-8")).render(
        version=metadata.version("kras"),
        contents=contents,
        summary=summary,
        mw=contents.mw,
        study=study,
        result=contents.result,
        certificate=certificate,
        ranges=contents.ranges,
        models=models,
        counts=sorted(Counter(models.values()).items()),
        folded=len(folded(certificate)) if certificate else 0,
        means=means_of(certificate) if certificate else [],
        sweeps={found.device: found for found in contents.sweeps},
        outages=worst_first(contents.outages) if contents.outages else [],
        failing=failing_outages(contents.outages),
        data={**_grid_data(contents, models, charts), **_range_data(contents), **_mode_data(contents)},
        style=(_HERE / "page.css").read_text(encoding="utf-8"),
        script=(_HERE / "page.js").read_text(encoding="utf-8"),
        plotly=get_plotlyjs(),
    )


def _with_flags(text: str) -> str:
    """As HTML, with a command's flags set as code, which no line breaks."""
    return re.sub(r"(?<!\S)--[a-z][a-z-]*", r"<code>\g<0></code>", html.escape(text, quote=False))


def _grid_data(
    contents: ReportContents, models: dict[str, str], charts: Mapping[str, list[Chart]]
) -> dict[str, Any]:
    study = contents.request.study
    network = study.network
    devices = [
        {
            "name": subsystem.name,
            "model": models[subsystem.name],
            "row": network.row[subsystem.bus],
            "mw": round(subsystem.power.real * network.base_mva, 1),
            "share": contents.participation.get(subsystem.name, 0.0),
            "charts": [
                chart._asdict() | {"places": list(map(contents.mw.amount, chart.scales))}
                for chart in charts.get(subsystem.name, [])
            ],
        }
        for subsystem in study.subsystems
        if subsystem.name in models
    ]
    return {
        "buses": list(network.row),
        "positions": bus_positions(network).round(2).tolist(),
        "branches": branch_ends(network).tolist(),
        "devices": devices,
        "first": next(iter(charts), None),
        "colours": {"inside": INSIDE, "outside": OUTSIDE},
    }


def _range_data(contents: ReportContents) -> dict[str, Any]:
    ranges, mw = contents.ranges, contents.mw
    bars: dict[str, Any] = {"asked": [contents.request.span]}
    if ranges:
        bars = {
            "eigenvalues pass": [ranges.stable],
            "certified": [contents.interval],
            "proved": [contents.load_proof and contents.load_proof.loads],
            "one certificate": [ranges.single] if ranges.pieces else [],
            "pieces": ranges.pieces,
        }
    transfer = contents.request.rule.transfer
    return {
        "bars": [
            [name, [[mw(end) for end in span] for span in spans if span]]
            for name, spans in bars.items()
            if any(spans)
        ],
        "axis": f"transfer {transfer} (MW)" if transfer else "total load (MW)",
        "load": mw(1.0),
        "damping": [
            [mw(one.scale), 100 * one.damping, abs(one.mode.imag) / math.tau]
            for one in contents.damping_curve
        ],
    }


def _mode_data(contents: ReportContents) -> dict[str, Any]:
    requirement, spectrum = contents.request.requirement, contents.spectrum
    values = spectrum.other_values[spectrum.other_values.imag >= 0][:_SHOWN_MODES]
    fails = requirement.shortfall(values) >= 0
    states = contents.modes[0].participation if contents.modes else {}
    return {
        "required": {"damping": requirement.damping, "decay": requirement.decay},
        "failing": not spectrum.meets(requirement),
        "modes": [
            [value.real, value.imag / math.tau, failing]
            for value, failing in zip(values.tolist(), fails.tolist(), strict=True)
        ],
        "states": list(states.items())[:_SHOWN_STATES],
    }
