// Asks for the current view whenever anything changes, and shows the answer.

import { Channel } from "./api.js";
import { drawChart } from "./chart.js";
import { byId, element, listItems, showProgress } from "./dom.js";
import { announce, model, on, request, state } from "./state.js";
import { VIEWS } from "./views/index.js";

// A request this young (ms) may finish, or a slider that kept moving would never get a picture.
const PATIENCE = 250;
const [channel, panel, working] = [new Channel(), byId("panel"), byId("working")];
let [askedAt, waiting, timer, slow] = [0, false, 0, 0];

function setBusy(busy) {
  panel.ariaBusy = busy;
  clearTimeout(slow);
  if (busy) slow = setTimeout(() => (working.hidden = false), PATIENCE);
  else working.hidden = true;
}

/** Drops the request in flight, since its answer would be of no use. */
export function suspend() {
  channel.cancel();
  clearTimeout(timer);
  waiting = false;
  setBusy(true);
}

/** The last picture stays, dimmed. */
export function showError(message) {
  suspend();
  setBusy(false);
  byId("error").textContent = message;
  byId("result").classList.add("stale");
  announce("drawn", null);
}

export function tile([label, figure, note]) {
  const detail = element(
    "dd",
    {},
    element("span", {}, figure),
    element("small", {}, note || "\u00a0"),
  );
  return element("div", {}, element("dt", {}, label), detail);
}

function show(result, view) {
  const { tiles = [], chart, extra = [], caption = "" } = VIEWS[view].draw(result);
  byId("error").textContent = "";
  byId("result").classList.remove("stale");
  byId("numbers").replaceChildren(...tiles.map(tile));
  // A part that stays is left in place, so that it keeps the keyboard's focus.
  if (!extra.length || extra[0] !== byId("extra").firstChild)
    byId("extra").replaceChildren(...extra);
  byId("caption").textContent = caption;
  byId("warnings").replaceChildren(...listItems(result.warnings));
  drawChart(chart, `${VIEWS[view].title}. ${caption}`);
}

async function refresh() {
  suspend();
  askedAt = performance.now();
  const [view, bar] = [state.view, working.querySelector("progress")];
  showProgress(bar, 0);
  try {
    const result = await channel.ask("picture", request(), (share) => showProgress(bar, share));
    if (!result) return;
    if (view === state.view) show(result, view);
    if (!waiting) {
      announce("values", result.values);
      setBusy(false);
      announce("drawn", result);
    }
  } catch (error) {
    if (!waiting) showError(error.message);
  }
  if (waiting) refresh();
}

on("change", () => {
  if (!model.outline || model.broken) return;
  if (!channel.busy) return void refresh();
  waiting = true;
  clearTimeout(timer);
  timer = setTimeout(refresh, askedAt + PATIENCE - performance.now());
});
on("editing", suspend);

working.querySelector("button").onclick = () =>
  showError("Stopped. Change anything to start again.");
setBusy(true);
