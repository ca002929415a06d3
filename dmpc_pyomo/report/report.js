"use strict";
const page = JSON.parse(document.getElementById("data").textContent);
const MOST_FOUND = 10;
// On a touch screen a swipe must scroll the page. Zooming is then a button of the plot's.
const dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";
const config = {
  responsive: true,
  displaylogo: false,
  doubleClick: "reset",
  modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "resetScale2d", "toImage"]],
};

function layout({ x, xaxis = {}, yaxis = {}, shapes = [], annotations = [], legend }) {
  const axis = { gridcolor: "#e9e9e9", zeroline: false, automargin: true, exponentformat: "e" };
  return {
    margin: { l: 52, r: 14, t: 24, b: 38 },
    font: { family: "system-ui, sans-serif", size: 11 },
    xaxis: { ...axis, ...xaxis, title: { text: x, standoff: 4 } },
    yaxis: { ...axis, ...yaxis },
    dragmode,
    shapes,
    annotations,
    showlegend: legend,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hoverlabel: { namelength: -1 },
  };
}

// Zooming in time on one plot zooms them all, so that causes line up with effects.
function shareZoom(plots) {
  let busy = false;
  for (const plot of plots) {
    plot.on("plotly_relayout", async (change) => {
      if (busy || !Object.keys(change).some((key) => key.startsWith("xaxis."))) return;
      busy = true;
      const { autorange, range } = plot.layout.xaxis;
      const follow = () => (autorange ? { "xaxis.autorange": true } : { "xaxis.range": [...range] });
      await Promise.all(plots.filter((other) => other !== plot).map((other) => Plotly.relayout(other, follow())));
      busy = false;
    });
  }
}

async function offerLookup({ names, units, held, x, y, rows, x_label }) {
  const text = atob(y);
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  const values = new Float32Array(bytes.buffer);
  const search = document.getElementById("search");
  const show = () => {
    const wanted = search.value.trim().toLowerCase();
    const found = [...names.keys()].filter((at) => names[at].toLowerCase().includes(wanted));
    const traces = found.slice(0, MOST_FOUND).map((at) => ({
      x: { ...x },
      y: values.slice(at * rows, (at + 1) * rows),
      name: (names[at] + (units[at] ? ` [${units[at]}]` : "")).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;"),
      mode: "lines",
      line: { shape: held[at] ? "hv" : "linear" },
    }));
    document.getElementById("found").textContent = `Showing ${traces.length} of ${found.length} matches.`;
    return Plotly.react("lookup", traces, layout({ x: x_label, legend: true }), config);
  };
  search.value = names[0] ?? "";
  search.addEventListener("input", show);
  await show();
}

// On a narrow screen a row is shown as a list, in which each cell needs its heading.
function labelCells() {
  for (const table of document.querySelectorAll("table")) {
    const headings = [...table.querySelectorAll("th")].map((heading) => heading.textContent);
    for (const cell of table.querySelectorAll("td")) cell.dataset.label = headings[cell.cellIndex];
  }
}

async function draw() {
  labelCells();
  const plots = [...document.querySelectorAll(".chart")];
  for (const [at, chart] of page.charts.entries()) {
    await Plotly.newPlot(plots[at], chart.data, layout(chart), config);
    await new Promise((resume) => setTimeout(resume)); // lets the page scroll meanwhile
  }
  shareZoom(plots.filter((_, at) => page.charts[at].over_time));
  if (page.lookup) await offerLookup(page.lookup);
  document.body.dataset.drawn = "true";
}

draw();
