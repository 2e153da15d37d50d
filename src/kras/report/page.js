"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const RED = "#b2182b", BLUE = "#2166ac";
const MODE_COLOUR = data.failing ? RED : BLUE; // red is kept for what fails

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
  const colours = { certified: "#2d7d46", proved: "#14502a", "one certificate": "#8fc49e", pieces: "#8fc49e" };
  const required = 100 * data.required.damping;
  const traces = data.bars.map(([name, spans]) => ({
    type: "bar", orientation: "h", y: spans.map(() => name), base: spans.map(span => span[0]),
    x: spans.map(span => span[1] - span[0]), marker: { color: colours[name] ?? "#a9b4c2", line: { color: "white", width: 1.5 } },
    hovertext: spans.map(span => span.map(Math.round).join(" to ") + " MW"), hoverinfo: "text",
  }));
  traces.push({
    x: data.damping.map(point => point[0]), y: data.damping.map(point => point[1]), yaxis: "y2", mode: "lines+markers",
    line: { color: "#1c2430" }, customdata: data.damping.map(point => point[2]), hovertemplate: "%{x:,.0f} MW: %{y:.2f} % at %{customdata:.3g} Hz<extra></extra>",
    marker: { size: 6, color: data.damping.map(point => (point[1] > required ? "#1c2430" : RED)) },
  });
  const shapes = [{ type: "line", x0: data.load, x1: data.load, y0: 0, y1: 1, yref: "paper", line: { dash: "dot", width: 1 } }];
  if (required) shapes.push({ type: "line", x0: 0, x1: 1, xref: "paper", y0: required, y1: required, yref: "y2", line: { dash: "dash", width: 1 } });
  const split = 0.99 - 0.085 * data.bars.length;
  draw(element, traces, {
    height: 380, barmode: "overlay", xaxis: axis(data.axis, { anchor: "y2", tickformat: ",~f" }),
    yaxis: { domain: [split, 1], autorange: "reversed", automargin: true, type: "category", visible: data.bars.length > 0 },
    yaxis2: axis("least damping (%)", { domain: [0, 0.93 * split], rangemode: "tozero", zeroline: true, visible: data.damping.length > 0 }),
    shapes,
  });
}

function drawGrid(element) {
  const at = (rows, k) => rows.map(row => (row === null ? null : data.positions[row][k]));
  const ends = data.branches.flatMap(([start, end]) => [start, end, null]);
  const rows = data.buses.map((_, row) => row);
  const devices = [...data.devices].sort((a, b) => a.share - b.share); // those that matter most are drawn on top
  const size = data.buses.length > 400 ? 8 : data.buses.length > 100 ? 12 : 17;
  const hidden = { visible: false };
  draw(element, [
    { x: at(ends, 0), y: at(ends, 1), mode: "lines", line: { color: "#b8c0cb", width: 1 }, hoverinfo: "skip" },
    { x: at(rows, 0), y: at(rows, 1), mode: "markers", marker: { color: "#7b8594", size: size / 3 }, hovertext: data.buses.map(bus => `bus ${bus}`), hoverinfo: "text" },
    {
      x: at(devices.map(device => device.row), 0), y: at(devices.map(device => device.row), 1),
      mode: devices.length > 25 ? "markers" : "markers+text", text: devices.map(device => literal(device.name)), textposition: "top center", cliponaxis: false,
      hovertext: devices.map(device => `${literal(device.name)} (${literal(device.model)}), ${device.mw} MW<br>part in the mode: ${percent(device.share)}`), hoverinfo: "text",
      marker: {
        size, color: devices.map(device => 100 * device.share), cmin: 0, cmax: Math.max(1, 100 * devices.at(-1).share),
        colorscale: [[0, "#ffffff"], [1, MODE_COLOUR]], line: { color: "#1c2430", width: 1 },
        colorbar: { title: { text: "part in the critical mode (%)", side: "right" }, thickness: 12, len: 0.7 },
      },
    },
  ], { height: Math.min(data.buses.length > 20 ? 540 : 340, innerWidth), xaxis: hidden, yaxis: hidden }).then(() => {
    element.on("plotly_click", ({ points: [point] }) => {
      if (point.curveNumber === 2 && document.getElementById("device")) showDevice(data.devices.indexOf(devices[point.pointNumber]));
    });
  });
}

function showDevice(number) {
  const device = data.devices[number];
  const holder = document.getElementById("device-charts");
  document.getElementById("device").value = number;
  holder.querySelectorAll(".js-plotly-plot").forEach(Plotly.purge);
  holder.replaceChildren(...device.charts.map(chart => {
    const cell = document.createElement("div");
    cell.append(document.createElement("div"), Object.assign(document.createElement("p"), { textContent: chart.note }));
    return cell;
  }));
  document.getElementById("device-caption").textContent = device.charts.length
    ? `${device.name}: ${device.model} at bus ${data.buses[device.row]}, ${device.mw} MW.`
    : `${device.name} has no charts in this page. If it has a region, kras plot draws it.`;
  device.charts.forEach((chart, k) => {
    const field = { type: "contour", x: chart.x, y: chart.y, z: chart.depth, showscale: false };
    const span = values => ({ range: [values[0], values.at(-1)] });
    const { inside, outside } = data.colours;
    draw(holder.children[k].firstChild, [
      {
        ...field, zmin: -1, zmax: 1, colorscale: [[0, outside], [0.49, outside], [0.51, inside], [1, inside]], autocontour: false,
        contours: { start: -0.5, end: -0.5, size: 1 }, line: { color: "black", width: 1.5 }, hovertemplate: "%{x:.4g}, %{y:.4g}: %{text}<extra></extra>",
        text: chart.depth.map(row => row.map(depth => (depth < 0 ? "outside" : "inside"))),
      },
      { x: chart.path[0], y: chart.path[1], mode: "lines+markers", line: { color: BLUE }, marker: { size: 5 }, hovertext: chart.places, hoverinfo: "text" },
      { x: [chart.centre[0]], y: [chart.centre[1]], mode: "markers", marker: { size: 9, color: "white", line: { width: 1.5 } }, hovertext: "power flow", hoverinfo: "text" },
    ], { height: device.charts.length > 1 ? 320 : Math.min(420, innerWidth), title: { text: literal(chart.title), font: { size: 13 } }, xaxis: axis(chart.labels[0], span(chart.x)), yaxis: axis(chart.labels[1], span(chart.y)) });
  });
}

function drawModes(element) {
  const real = data.modes.map(mode => mode[0]);
  const left = Math.min(-2, 1.5 * real[0]);
  const top = Math.max(1, ...data.modes.filter(mode => mode[0] > left).map(mode => mode[1]));
  const { damping, decay } = data.required;
  const reach = (2 * Math.PI * 1.08 * top * damping) / Math.sqrt(1 - damping ** 2);
  const shapes = damping || decay ? [{ type: "line", x0: -decay, y0: 0, x1: -decay - reach, y1: 1.08 * top, line: { dash: "dash", width: 1 } }] : [];
  draw(element, [{
    x: real, y: data.modes.map(mode => mode[1]), mode: "markers", marker: { symbol: "x", size: 7, color: data.modes.map(mode => (mode[2] ? RED : BLUE)) },
    hovertemplate: "%{x:.4g} 1/s at %{y:.3g} Hz<extra></extra>",
  }], { height: 320, shapes, xaxis: axis("real part (1/s)", { zeroline: true, range: [left, Math.max(0.1, 1.3 * real[0])] }), yaxis: axis("frequency (Hz)", { range: [-0.05 * top, 1.08 * top] }) });
}

function drawParticipation(element) {
  draw(element, [{
    type: "bar", orientation: "h", y: data.states.map(([name]) => literal(name)), x: data.states.map(([, share]) => 100 * share),
    marker: { color: MODE_COLOUR }, hovertemplate: "%{x:.1f} %<extra></extra>",
  }], { height: 320, xaxis: axis("part in the critical mode (%)"), yaxis: { autorange: "reversed", automargin: true, type: "category" } });
}

for (const [id, drawing] of [["load-range", drawLoadRange], ["grid", drawGrid], ["modes", drawModes], ["participation", drawParticipation]]) {
  const element = document.getElementById(id);
  if (element) drawing(element);
}
const choice = document.getElementById("device");
if (choice) {
  data.devices.forEach((device, number) => choice.add(new Option(device.name, number)));
  choice.addEventListener("change", () => showDevice(Number(choice.value)));
  showDevice(Math.max(0, data.devices.findIndex(device => device.name === data.first)));
}
