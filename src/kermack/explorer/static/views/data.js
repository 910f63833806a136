import { axis, bandKeys, bands, line, plain, points } from "../chart.js";
import { howMade, number, percent } from "../words.js";

export const title = "Data";

export function draw(result) {
  const { columns, error, observations, admissible, runs } = result;
  if (!columns.length)
    return { caption: "Choose a case file to lay over the model, and to fit it to." };
  const mean = ({ name, x, mean, color }) =>
    line(x, mean, { color, width: 2.5 }, { name: plain(`mean: ${name}`) });
  const traces = [
    ...(runs > 1 ? columns.flatMap((column) => bands(column.x, column)) : []),
    ...columns.map(mean),
    ...columns.map(({ name, x, observed }, k) => points(`data: ${name}`, x, observed, k)),
    ...(runs > 1 ? bandKeys() : []),
  ];
  const label = columns.length > 1 ? "Reported value" : columns[0].name;
  const left =
    admissible < runs
      ? " Runs that diverge, or sum to less than 0, are not admissible and are left out."
      : "";
  return {
    tiles: [
      ["Error E", number(error, 5), `√(sum of squares) / ${number(observations)}, of the mean`],
      admissible < runs && [
        "Admissible runs",
        percent(admissible / runs),
        `${number(admissible)} of ${number(runs)}`,
      ],
    ].filter(Boolean),
    chart: { traces, layout: { xaxis: axis(result.clock), yaxis: axis(label), hovermode: "x" } },
    caption: `${howMade(result)} Curves are the expected reports, before the noise of observation.${left}`,
  };
}
