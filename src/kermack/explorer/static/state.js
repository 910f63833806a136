// What the page shows. `state` goes to the server with each request: see View in view.py.

export const state = {};

/** `entry` is the model's line in the catalog, and `outline` what the server made of its text. */
export const model = { entry: null, outline: null, broken: false };

/** The variables that the user chose, by view. */
export const chosen = new Map();

export function resetState(entry) {
  chosen.clear();
  Object.assign(model, { entry, outline: null });
  Object.assign(state, {
    origin: entry.origin,
    text: entry.text,
    parameters: {},
    method: "",
    replicates: "",
    seed: state.seed ?? "1",
    until: "",
    every: "",
    scenario: "",
    versus: null, // until the view that compares has chosen
  });
}

export function variables() {
  const { choices, shown } = model.outline;
  const own = chosen.get(state.view);
  return own?.every((x) => choices.all.includes(x)) ? own : (shown[state.view] ?? []);
}

export const request = (more = {}) => ({
  ...state,
  replicates: state.replicates || String(model.outline.replicates),
  versus: state.versus ?? "",
  variables: variables(),
  ...more,
});

// The parts of the page meet through these events, and so need not import each other:
// "change" asks for a new picture, "editing" precedes and "outline" follows a new or edited model,
// "values" says where the sliders stand, "data" follows a new case file, and "drawn" each picture.
const events = new EventTarget();
export const on = (name, listener) => events.addEventListener(name, (x) => listener(x.detail));
export const announce = (name, detail) => events.dispatchEvent(new CustomEvent(name, { detail }));

export function change(changes = {}) {
  Object.assign(state, changes);
  announce("change");
}
