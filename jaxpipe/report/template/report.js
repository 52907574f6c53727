"use strict";

const PAPER_WIDTH = 675; // pixels within the margins of A4, which is narrower than Letter
const figures = JSON.parse(document.getElementById("figures").textContent);
const map = document.getElementById("map");
const chooser = document.getElementById("case");
const plots = document.querySelectorAll(".figure");

function config(scrollZoom) {
  const buttons = ["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"];
  return { displaylogo: false, modeBarButtons: [buttons], showTips: false, scrollZoom };
}

// A case sets some attributes of the map's last traces.
function showCase() {
  const changes = figures.cases[chooser.selectedIndex];
  const first = map.data.length - changes.length;
  const traces = map.data.map((trace, at) => Object.assign({}, trace, changes[at - first]));
  Plotly.react(map, traces, map.layout);
}

Plotly.newPlot(map, figures.map.data, figures.map.layout, { ...config(true), displayModeBar: true });
if (figures.method) Plotly.newPlot("method", figures.method.data, figures.method.layout, config(false));
document.querySelectorAll(".run").forEach((plot, at) => {
  Plotly.newPlot(plot, figures.runs[at].data, figures.runs[at].layout, config(false));
});
chooser.addEventListener("change", showCase);

// The wheel alone must scroll the page, even over the map.
map.addEventListener("wheel", (event) => event.ctrlKey || event.metaKey || event.stopPropagation(), true);

addEventListener("resize", () => {
  if (!matchMedia("print").matches) plots.forEach((plot) => Plotly.relayout(plot, { width: plot.clientWidth }));
});

// Printing does not wait for a new drawing, so the one on the screen is scaled to the paper.
addEventListener("beforeprint", () => {
  for (const plot of plots) {
    const width = plot.querySelector("svg").width.baseVal.value;
    plot.style.setProperty("--drawn-width", `${width}px`);
    plot.style.setProperty("--to-paper", Math.min(1, PAPER_WIDTH / width));
  }
});
