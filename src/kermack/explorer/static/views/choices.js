// Controls that choose which variables a view shows.

import { checkboxes, element, offer } from "../dom.js";
import { change, chosen, state, variables } from "../state.js";

function choose(names) {
  chosen.set(state.view, names);
  change();
}

export const several = (names) =>
  element("fieldset", { className: "row" }, ...checkboxes("Show", names, variables(), choose));

/** A menu for the variable at one place in the view's list. */
export function one(label, names, place = 0) {
  const onchange = ({ target }) =>
    choose(Object.assign([...variables()], { [place]: target.value }));
  const menu = offer(
    element("select", { onchange }),
    names.map((x) => [x, x]),
    variables()[place],
  );
  return element("label", {}, `${label} `, menu);
}
