// Starts the page, and opens the model that is picked.

import { Channel } from "./api.js";
import { attach, startData } from "./data.js";
import { byId, element } from "./dom.js";
import { openText } from "./editor.js";
import { showError, suspend } from "./picture.js";
import { chosen, model, resetState, state } from "./state.js";
import "./fit.js";
import "./settings.js";
import "./sliders.js";
import "./tabs.js";
import "./takeaway.js";

function open(entry, { variables = [], data, reading, ...preset } = {}) {
  // A file of the user's own stays when the model changes. A built-in one goes with its model.
  const own = state.data?.name && state.data.key !== model.entry.data?.key;
  suspend();
  resetState(entry);
  if (data || !own) attach(data ?? entry.data ?? {}, reading);
  const emptied = state.view === "data" && !state.data.name;
  state.view = entry.data ? "data" : emptied ? "time" : (state.view ?? "time");
  Object.assign(state, preset.view === "compare" && { versus: "" }, preset);
  if (variables.length) chosen.set(state.view, variables);
  openText(entry);
}

function fillPicker(models, first) {
  const picker = byId("picker");
  for (const label of ["Your file", "Library", "From the papers"]) {
    const options = models
      .filter((x) => x.group === label)
      .map((x) => new Option(x.title, x.origin));
    if (options.length) picker.append(element("optgroup", { label }, ...options));
  }
  picker.value = first;
  picker.onchange = () => open(models.find((x) => x.origin === picker.value));
}

try {
  const { models, preset, largestUpload } = await new Channel().ask("catalog", {});
  startData(largestUpload);
  fillPicker(models, preset.origin);
  open(
    models.find((x) => x.origin === preset.origin),
    preset,
  );
} catch (error) {
  showError(error.message);
}
