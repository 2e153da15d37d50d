"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const RED_TO_BLUE = [[0, "#b2182b"], [0.25, "#f4a582"], [0.5, "#e8e8e8"], [0.75, "#92c5de"], [1, "#2166ac"]];

// Plotly reads tags in any label, and names come from the user's files.
const literal = text => String(text).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const percent = share => `${Math.round(100 * share)} %`;
const axis = (text, more) => ({ title: { text: literal(text) }, automargin: true, zeroline: false, ...more });

function draw(element, traces, layout) {
  const common = { margin: { l: 10, r: 10, t: 30, b: 10 }, showlegend: false, hovermode: "closest" };
  const config = { responsive: true, displaylogo: false, showSendToCloud: false, modeBarButtonsToRemove: ["lasso2d", "select2d", "toImage"] };
  return Plotly.newPlot(element, traces, { ...common, ...layout }, config);
}

function drawLoadRange(element) {
  const colours = { "eigenvalues stable": "#a9b4c2", certified: "#2d7d46", "one certificate": "#6b9bc3", pieces: "#c9a227" };
  const traces = data.bars.map(([name, spans]) => ({
    type: "bar", orientation: "h", y: spans.map(() => name), base: spans.map(span => span[0]),
    x: spans.map(span => span[1] - span[0]), marker: { color: colours[name], line: { color: "white", width: 1.5 } },
    hovertext: spans.map(span => span.map(Math.round).join(" to ") + " MW"), hoverinfo: "text",
  }));
  traces.push({
    x: data.damping.map(point => point[0]), y: data.damping.map(point => point[1]), yaxis: "y2", mode: "lines+markers",
    line: { color: "#1c2430" }, marker: { size: 4 }, hovertemplate: "%{x:,.0f} MW: %{y:.2f} %<extra></extra>",
  });
  const split = !data.damping.length ? 0.01 : data.bars.length ? 0.55 : 0.99;
  draw(element, traces, {
    height: 380, barmode: "overlay", xaxis: axis("total load (MW)", { anchor: "y2" }),
    yaxis: { domain: [split, 1], autorange: "reversed", automargin: true, type: "category", visible: data.bars.length > 0 },
    yaxis2: axis("least damping (%)", { domain: [0, 0.93 * split], rangemode: "tozero", zeroline: true, visible: data.damping.length > 0 }),
    shapes: [{ type: "line", x0: data.load, x1: data.load, y0: 0, y1: 1, yref: "paper", line: { dash: "dot", width: 1 } }],
  });
}

function drawGrid(element) {
  const at = (rows, k) => rows.map(row => (row === null ? null : data.positions[row][k]));
  const ends = data.branches.flatMap(([start, end]) => [start, end, null]);
  const rows = data.buses.map((_, row) => row);
  const nearness = device => (data.certified ? 1 - (device.reserve ?? 1) : device.share);
  const devices = [...data.devices].sort((a, b) => nearness(a) - nearness(b)); // the tightest are drawn on top
  const size = data.buses.length > 400 ? 8 : data.buses.length > 100 ? 12 : 17;
  const describe = device => (device.reserve === null ? `part in the mode ${percent(device.share)}` : `reserve ${percent(device.reserve)}`);
  const hidden = { visible: false };
  draw(element, [
    { x: at(ends, 0), y: at(ends, 1), mode: "lines", line: { color: "#b8c0cb", width: 1 }, hoverinfo: "skip" },
    { x: at(rows, 0), y: at(rows, 1), mode: "markers", marker: { color: "#7b8594", size: size / 3 }, hovertext: data.buses.map(bus => `bus ${bus}`), hoverinfo: "text" },
    {
      x: at(devices.map(device => device.row), 0), y: at(devices.map(device => device.row), 1),
      mode: devices.length > 25 ? "markers" : "markers+text", text: devices.map(device => literal(device.name)), textposition: "top center", cliponaxis: false,
      hovertext: devices.map(device => `${literal(device.name)} (${literal(device.model)}), ${device.mw} MW<br>${describe(device)}`), hoverinfo: "text",
      marker: {
        size, color: devices.map(device => 100 * (data.certified ? 1 - nearness(device) : nearness(device))), cmin: 0, cmax: data.certified ? 100 : undefined,
        colorscale: data.certified ? RED_TO_BLUE : [[0, "#f3f3f3"], [1, "#b2182b"]], line: { color: "#1c2430", width: 1 },
        colorbar: { title: { text: data.certified ? "reserve (%)" : "part in the mode (%)", side: "right" }, thickness: 12, len: 0.7 },
      },
    },
  ], { height: Math.min(540, innerWidth), xaxis: hidden, yaxis: hidden }).then(() => {
    element.on("plotly_click", ({ points: [point] }) => {
      if (point.curveNumber === 2 && data.certified) showDevice(data.devices.indexOf(devices[point.pointNumber]));
    });
  });
}

function showDevice(number) {
  const device = data.devices[number];
  const holder = document.getElementById("device-charts");
  document.getElementById("device").value = number;
  [...holder.children].forEach(Plotly.purge);
  holder.replaceChildren(...device.charts.map(() => document.createElement("div")));
  document.getElementById("device-caption").textContent = device.charts.length
    ? `${device.name}: ${device.model} at bus ${data.buses[device.row]}, ${device.mw} MW, reserve ${percent(device.reserve)}.`
    : `${device.name} has no charts in this page. If it has a region, kras plot draws it.`;
  device.charts.forEach((chart, k) => {
    const field = { type: "contour", x: chart.x, y: chart.y, z: chart.percent, showscale: false };
    const span = values => ({ range: [values[0], values.at(-1)] });
    draw(holder.children[k], [
      { ...field, zmin: -100, zmax: 100, colorscale: RED_TO_BLUE, contours: { coloring: "heatmap" }, line: { width: 0 }, hovertemplate: "%{x:.4g}, %{y:.4g}: reserve %{z} %<extra></extra>" },
      { ...field, contours: { coloring: "none", start: 0, end: 0, size: 1 }, autocontour: false, line: { color: "black", width: 1.5 }, hoverinfo: "skip" },
      { x: chart.path[0], y: chart.path[1], mode: "lines+markers", line: { color: "#e0b000" }, marker: { size: 5, line: { width: 0.5 } }, hovertext: chart.scales.map(scale => `load scale ${scale}`), hoverinfo: "text" },
      { x: [chart.centre[0]], y: [chart.centre[1]], mode: "markers", marker: { size: 9, color: "white", line: { width: 1.5 } }, hovertext: "power flow", hoverinfo: "text" },
    ], { height: 320, title: { text: chart.title, font: { size: 13 } }, xaxis: axis(chart.labels[0], span(chart.x)), yaxis: axis(chart.labels[1], span(chart.y)) });
  });
}

function drawModes(element) {
  const real = data.modes.map(mode => mode[0]);
  const left = Math.min(-2, 1.5 * real[0]);
  const top = Math.max(1, ...data.modes.filter(mode => mode[0] > left).map(mode => mode[1]));
  draw(element, [{
    x: real, y: data.modes.map(mode => mode[1]), mode: "markers", marker: { symbol: "x", size: 7, color: real.map(value => (value < 0 ? "#2166ac" : "#b2182b")) },
    hovertemplate: "%{x:.4g} 1/s at %{y:.3g} Hz<extra></extra>",
  }], { height: 320, xaxis: axis("real part (1/s)", { zeroline: true, range: [left, Math.max(0.1, 1.3 * real[0])] }), yaxis: axis("frequency (Hz)", { range: [-0.05 * top, 1.08 * top] }) });
}

for (const [id, drawing] of [["load-range", drawLoadRange], ["grid", drawGrid], ["modes", drawModes]]) {
  const element = document.getElementById(id);
  if (element) drawing(element);
}
const choice = document.getElementById("device");
if (choice) {
  const order = data.devices.map((_, number) => number).sort((a, b) => (data.devices[a].reserve ?? 2) - (data.devices[b].reserve ?? 2));
  order.forEach(number => choice.add(new Option(data.devices[number].name, number)));
  choice.addEventListener("change", () => showDevice(Number(choice.value)));
  showDevice(order.find(number => data.devices[number].charts.length) ?? order[0]);
}
