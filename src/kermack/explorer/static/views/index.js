// The views, in the order of their tabs. Each has a task of the same name in worker.py, and:
//   title            the tab's label
//   applies(outline) optional: whether the model has this view
//   choices(outline) optional: the controls above the figure
//   draw(result)     its tiles, chart, extra elements and caption

import * as analysis from "./analysis.js";
import * as compare from "./compare.js";
import * as data from "./data.js";
import * as diagram from "./diagram.js";
import * as map from "./map.js";
import * as sizes from "./sizes.js";
import * as time from "./time.js";

export const VIEWS = { time, sizes, analysis, diagram, map, compare, data };
