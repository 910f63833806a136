// What all figures share. Plotly draws them.

import { byId } from "./dom.js";

export const [INK, BLUE, ORANGE] = ["#222222", "#0072B2", "#D55E00"];
const chart = byId("chart");

/** Plotly reads tags in its labels, so a model's or a file's names are escaped. */
export const plain = (text) => text.replace(/[&<>]/g, (c) => `&#${c.charCodeAt(0)};`);

export const axis = (title, more = {}) => ({
  title: { text: plain(title), standoff: 8 },
  gridcolor: "#eceff2",
  zerolinecolor: "#c5ccd3",
  exponentformat: "SI",
  minexponent: 4,
  separatethousands: true,
  ticklabelstandoff: 4,
  ...more,
});

/** Axes and titles for panels in a row, and for each the keys that put a trace in it. */
export function panels(parts, { gap = 0.08 } = {}) {
  const width = (1 - gap * (parts.length - 1)) / parts.length;
  const layout = { annotations: [] };
  const places = parts.map(({ title, x, y }, k) => {
    const [n, left] = [k ? k + 1 : "", k * (width + gap)];
    layout[`xaxis${n}`] = { ...x, domain: [left, left + width], anchor: `y${n}` };
    layout[`yaxis${n}`] = { ...y, anchor: `x${n}` };
    const where = { xref: "paper", yref: "paper", x: left + width / 2, y: 1, xanchor: "center" };
    layout.annotations.push({ text: plain(title), showarrow: false, yanchor: "bottom", ...where });
    return { xaxis: `x${n}`, yaxis: `y${n}` };
  });
  return { layout, places };
}

export const line = (x, y, style, more = {}) => ({ x, y, mode: "lines", line: style, ...more });

export const SILENT = { showlegend: false, hoverinfo: "skip" };

/** Many paths as one trace, which is much quicker to draw. */
export function paths(pairs, color, more = {}) {
  const joined = (side) => pairs.flatMap((pair) => [...pair[side], null]);
  return line(
    joined(0),
    joined(1),
    { color, width: 0.7 },
    { opacity: 0.6, hoverinfo: "skip", ...more },
  );
}

const shade = (color, alpha) => ({ mode: "none", fill: "toself", fillcolor: color + alpha });

/** The central 90% and 50% of the runs, and a few single ones. */
export function bands(x, { quantiles, singles, color }) {
  const around = [...x, ...x.toReversed()];
  const band = (low, high) => ({
    x: around,
    y: [...low, ...high.toReversed()],
    ...shade(color, "2e"),
  });
  const marks = [band(quantiles[0], quantiles[4]), band(quantiles[1], quantiles[3])];
  return [
    ...marks,
    paths(
      singles.map((y) => [x, y]),
      color,
    ),
  ].map((mark) => ({ ...mark, ...SILENT }));
}

/** An entry in the legend that says what a kind of mark means. */
export const key = (name, style) => ({ x: [null], y: [null], name, hoverinfo: "skip", ...style });

export const bandKeys = () => [
  key("50% of runs", shade(INK, "55")),
  key("90% of runs", shade(INK, "2e")),
  key("single runs", { mode: "lines", line: { color: INK, width: 0.7 } }),
];

export function points(name, x, y, index = 0) {
  const symbol = ["circle", "square-open", "diamond", "x", "triangle-up-open"][index % 5];
  return { x, y, name: plain(name), mode: "markers", marker: { color: INK, size: 5, symbol } };
}

export function drawChart(figure, description) {
  chart.hidden = !figure;
  if (!figure) return;
  chart.ariaLabel = description;
  const narrow = chart.clientWidth < 700;
  const legend = narrow ? { orientation: "h", y: -0.22, yanchor: "top" } : {};
  const layout = {
    width: chart.clientWidth,
    height: chart.clientHeight,
    margin: { l: 76, r: narrow ? 12 : 150, t: 26, b: 46 },
    font: { family: "system-ui, sans-serif", size: 13, color: INK },
    showlegend: true,
    legend: { traceorder: "normal", itemclick: false, itemdoubleclick: false, ...legend },
    ...figure.layout,
  };
  window.Plotly.react(chart, figure.traces, layout, { displayModeBar: false, showTips: false });
  last = [figure, description];
}

let last = null;
new ResizeObserver(() => {
  const { width, height } = chart.layout ?? {};
  const same = width === chart.clientWidth && height === chart.clientHeight;
  if (last && !chart.hidden && !same) drawChart(...last);
}).observe(chart);
