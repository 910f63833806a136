import { INK, axis, line, paths } from "../chart.js";
import { table } from "../dom.js";
import { howMade, number, percent } from "../words.js";
import { one } from "./choices.js";

export const title = "R0 and equilibria";

export const choices = ({ choices: { compartments } }) =>
  compartments.length > 1 ? [one("Across", compartments, 0), one("Up", compartments, 1)] : [];

export function draw(result) {
  const {
    r0,
    outbreak,
    equilibria = [],
    names,
    compartments,
    ode,
    singles,
    labels,
    color,
  } = result;
  const mark = (name, x, y, marker) => ({ name, x: [x], y: [y], mode: "markers", marker });
  const rests = equilibria.map(({ kind, stability, stable, state }) => {
    const [x, y = 0] = names.map((name) => state[compartments.indexOf(name)]);
    const symbol = stable ? "circle" : "circle-open";
    return mark(`${kind}, ${stability}`, x, y, {
      color: INK,
      size: 11,
      symbol,
      line: { width: 2 },
    });
  });
  const traces = [
    ...(singles.length ? [paths(singles, color, { name: "single runs" })] : []),
    line(...ode, { color: INK, width: 2 }, { name: "ODE" }),
    ...(names.length > 1
      ? [mark("start", ode[0][0], ode[1][0], { color, size: 10, symbol: "square" })]
      : []),
    ...rests,
  ];
  const rows = equilibria.map((x) => [
    x.kind + (x.isolated ? "" : " (one of many)"),
    x.stability,
    ...[...x.state, x.growth, x.period].map((value) => number(value)),
  ]);
  const headings = [
    "Equilibrium",
    "Stability",
    ...compartments,
    "Leading eigenvalue, real part",
    "Period",
  ];
  return {
    tiles: [
      r0 !== undefined && ["R0", number(r0), "By the next-generation matrix"],
      outbreak !== undefined && [
        "Chance of a major outbreak",
        percent(outbreak),
        "By the branching process",
      ],
    ].filter(Boolean),
    chart: { traces, layout: { xaxis: axis(labels[0]), yaxis: axis(labels[1]) } },
    extra: rows.length ? [table(headings, rows)] : [],
    caption: `Equilibria are those of the ODE, with any strata summed. ${singles.length ? howMade(result) : ""}`,
  };
}
